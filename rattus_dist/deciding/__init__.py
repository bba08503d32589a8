"""From an experiment to a decision. `decide`, `train --holdout` and the job all take these steps.

trial       fit the model, and stand-ins for it that lacked some rows; `holdout` sets those apart
pipeline    judge the choices on those rows, decide, and have the model carry the decision
folder      what `rattus-dist decide` reads and writes

The choice is made in `evaluation.decision`. `evaluation.assigning` then gives each row its action,
for `batch_scoring` to write.
"""
