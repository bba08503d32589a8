"""From the fitted effects of some arms, to their model."""

from dataclasses import replace

import numpy as np

from rattus_dist.ensemble.arm_confounding import with_confounding
from rattus_dist.ensemble.arm_nuisances import ArmNuisances
from rattus_dist.ensemble.effects import FittedEffects
from rattus_dist.ensemble.outcome_correction import fit_correction
from rattus_dist.ensemble.stand_ins import fit_fold_effects
from rattus_dist.inference.contrasts import Contrasts
from rattus_dist.inference.estimation import Estimates
from rattus_dist.kernels.blocks import OfBlock
from rattus_dist.models.ensemble import EnsembleModel
from rattus_dist.models.nuisances import Confounding, Propensity
from rattus_dist.reading.arms import Arms
from rattus_dist.reading.binning import Binning


class Assembly:
    """What the models of one fit have in common."""

    def __init__(
        self, binning: Binning, arms: Arms, has_names: bool, seed: int, by_fold: bool
    ) -> None:
        self.binning, self.arms, self.seed = binning, arms, seed
        self._has_names, self._by_fold = has_names, by_fold

    def _is_by_arm(self, nuisances: ArmNuisances) -> bool:
        is_uneven = len(self.arms) > 2 or nuisances.roles.target == "treated"
        return nuisances.weighting is not None and is_uneven

    def average(
        self, nuisances: ArmNuisances, effects: OfBlock, largest: float | None = None
    ) -> Estimates:
        contrasts = Contrasts(len(self.arms))
        return nuisances.average(contrasts, effects, largest, self._is_by_arm(nuisances))

    def corrected_average(
        self, nuisances: ArmNuisances, effects: OfBlock, largest: float | None = None
    ) -> tuple[Estimates, Propensity | None]:
        """Less the bias that the propensity holds, if that was estimated."""
        average = self.average(nuisances, effects, largest)
        propensity = with_confounding(self.binning, nuisances, effects, self.seed)
        confounding = propensity.confounding if propensity else None
        return average if confounding is None else average.less(*confounding), propensity

    def model_of(self, effects: FittedEffects[ArmNuisances]) -> EnsembleModel:
        nuisances = effects.nuisances
        average, propensity = self.corrected_average(nuisances, effects.held_out, effects.largest)
        confounding = propensity.confounding if propensity else None
        return self.model(effects, effects.held_out, average, propensity, confounding)

    def model(
        self,
        effects: FittedEffects[ArmNuisances],
        of_arms: OfBlock,
        average: Estimates,
        propensity: Propensity | None,
        confounding: Confounding | None,
    ) -> EnsembleModel:
        """`of_arms` gives the arms' held-out effects. `confounding` is to come off the terms."""
        nuisances, profile = effects.nuisances, effects.nuisances.profile
        model = EnsembleModel(
            nuisances.roles,
            self._has_names,
            self.binning,
            self.arms,
            Contrasts(len(self.arms)),
            n_trimmed=profile.n_trimmed + profile.n_rows - int(average.n.sum()),
            **effects.fields(profile, average, confounding),
            largest_effect=1.0 if nuisances.outcome.link == "logit" else np.inf,
            propensity=propensity,
            fold_effects=fit_fold_effects(nuisances, self.seed, average, confounding)
            if self._by_fold
            else (),
            outcome_correction=fit_correction(nuisances, of_arms),
            overlap_shares=tuple(nuisances.overlap_shares.tolist()) * self._is_by_arm(nuisances),
        )
        codes = nuisances.residuals.sample.values[: self.binning.width]
        return replace(model, code_shares=model.code_shares_of(codes))
