"""From an experiment to a decision. `decide`, `train --holdout` and the job all take these steps.

trial       fit the model, and stand-ins for it that lacked some rows; `holdout` sets those apart
pipeline    judge the choices on those rows, decide for an audience, and describe the decision
folder      what `rattus-dist decide` reads and writes
"""
