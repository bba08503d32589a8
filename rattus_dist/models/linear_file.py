"""A cross-fitted linear predictor in a model file, with the inputs that it derives."""

import numpy as np
from msgspec import Struct

from rattus_dist.kernels.draws import N_FOLDS
from rattus_dist.kernels.products import MAX_FACTORS, NO_FACTOR, Products
from rattus_dist.models.file_layout import Arrays, Count, Layout, Size, require
from rattus_dist.reading.binning import Binning
from rattus_dist.regression.cross_fitting import CrossFitted
from rattus_dist.regression.derived import Projection
from rattus_dist.regression.target_encoding import Category, Crossing, LongCategory, TargetEncoding

# The codes of a fit go on for a few inputs before the derived ones.
_MOST_GAP = 32


class LinearHeader(Struct, omit_defaults=True):
    n_tables: Size
    n_columns: Size
    encoded: tuple[tuple[Count, Size, Count | None], ...] = ()
    """Each encoding's feature, its number of levels, and any feature that it is crossed with."""
    projected: tuple[Size, ...] = ()
    """Each projection's number of inputs."""
    first_derived: Count = 0

    @classmethod
    def from_linear(cls, linear: CrossFitted) -> "LinearHeader":
        categories = [encoding.category for encoding in linear.encodings]
        return cls(
            len(linear.columns.tables),
            len(linear.columns.factors),
            tuple(
                (category.feature, category.n_levels, getattr(category, "other", None))
                for category in categories
            ),
            tuple(len(projection.inputs) for projection in linear.projections),
            linear.first_derived if linear.derived else 0,
        )

    def layout(self, prefix: str, n_outputs: int) -> Layout:
        layout: Layout = {
            "inputs": ("<i8", (self.n_tables,)),
            "tables": ("<f4", (self.n_tables, 256)),
            "factors": ("<i8", (self.n_columns, MAX_FACTORS)),
            "loadings": ("<f8", (n_outputs, self.n_columns)),
            "coefficients": ("<f8", (1 + N_FOLDS, self.n_columns)),
        }
        for k, (_, n_levels, _) in enumerate(self.encoded):
            layout[f"codes{k}"] = ("<u1", (1 + N_FOLDS, n_levels))
            layout[f"variances{k}"] = ("<f4", (n_levels,))
        for k, n_inputs in enumerate(self.projected):
            layout[f"projected{k}"] = ("<i8", (n_inputs,))
            layout[f"projection{k}"] = ("<f4", (n_inputs, 256))
        return {prefix + name: entry for name, entry in layout.items()}

    def linear(self, prefix: str, arrays: Arrays, binning: Binning, n_inputs: int) -> CrossFitted:
        by_name = {
            name.removeprefix(prefix): array
            for name, array in arrays.items()
            if name.startswith(prefix)
        }
        inputs, tables, factors = (by_name[name] for name in Products._fields)
        first, n_derived = self.first_derived, len(self.encoded) + len(self.projected)
        has_place = n_inputs <= first <= binning.width + _MOST_GAP
        require(not n_derived or has_place, "an input has no place")
        n_inputs = n_inputs or binning.width  # With no features, a constant still reads a code.
        is_derived = (inputs >= first) & (inputs < first + n_derived)
        require((inputs >= 0) & (inputs < n_inputs) | is_derived, "a term has no input")
        require((factors >= NO_FACTOR) & (factors < len(tables)), "a term has no table")
        require(factors[:, -1] != NO_FACTOR, "a term has no table")
        require([np.isfinite(array).all() for array in by_name.values()], "a term is not finite")
        encodings, projections = [], []
        for k, (j, n_levels, other) in enumerate(self.encoded):
            category = _category(binning, j, other)
            require(
                (category.n_levels == n_levels) & (by_name[f"variances{k}"] >= 0),
                "an encoding is wrong",
            )
            encodings.append(
                TargetEncoding(category, by_name[f"codes{k}"], by_name[f"variances{k}"])
            )
        for k in range(len(self.projected)):
            features = by_name[f"projected{k}"]
            require((features >= 0) & (features < len(binning.features)), "a projection is wrong")
            projections.append(Projection(features, by_name[f"projection{k}"].astype(float)))
        columns = Products(inputs, tables.astype(float), factors)
        derived = tuple(encodings), tuple(projections), first
        return CrossFitted(columns, by_name["loadings"], by_name["coefficients"], *derived)


def _category(binning: Binning, feature: int, other: int | None) -> Category:
    if other is None:
        require(feature in binning.long, "an encoding is wrong")
        return LongCategory(feature, binning.long[feature], binning.features[feature].n_values)
    require(max(feature, other) < len(binning.features), "an encoding is wrong")
    return Crossing(feature, other)


def linear_content(prefix: str, linear: CrossFitted) -> Arrays:
    arrays = {"loadings": linear.loadings, "coefficients": linear.coefficients}
    for k, encoding in enumerate(linear.encodings):
        arrays |= {f"codes{k}": encoding.codes, f"variances{k}": encoding.variances}
    for k, projection in enumerate(linear.projections):
        arrays |= {f"projected{k}": projection.inputs, f"projection{k}": projection.tables}
    return {prefix + name: array for name, array in (linear.columns._asdict() | arrays).items()}
