"""Fills the kernel cache with what most tests need: python -m tests.warm_up"""

import warnings

from rattus_dist import HonestSignificanceForest, configure
from tests.helpers import ensemble, fit, mixed_table

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    configure(progress=False)
    frame = mixed_table(binary=True)
    fit(HonestSignificanceForest(random_state=0), frame).predict(frame)
    fit(HonestSignificanceForest.recommended(random_state=0), frame).predict_frame(frame, 0.9)
    fit(ensemble(), frame).predict_frame(frame, 0.9)
