"""The job's TOML file. A key that is not listed here is an error."""

import os
import re
import tomllib
from difflib import get_close_matches
from typing import Annotated, Any, Literal, get_args

import msgspec
from msgspec.structs import replace

from rattus_dist.errors import ParameterError
from rattus_dist.estimators.base import HonestEstimator
from rattus_dist.estimators.forest import HonestSignificanceForest
from rattus_dist.estimators.presets import build_estimator, kind_for
from rattus_dist.evaluation.policy import Policy, require_estimator_for
from rattus_dist.extras import require
from rattus_dist.files.conditions import with_dates
from rattus_dist.files.filters import parse_filters
from rattus_dist.files.inputs import require_apart
from rattus_dist.files.opening import ReadOptions
from rattus_dist.files.storage import Location
from rattus_dist.models.saved_decision import Limit
from rattus_dist.parameters import PARAMETERS, check_interval_kind
from rattus_dist.reporting.wording import Wording

_MOST_BYTES = 2**20
_NAMED = ("table", "iceberg")
_PATHS = (
    ("data", "path"),
    ("store", "path"),
    ("engine", "staging_dir"),
    ("score", "path"),
    ("score", "output"),
)


class Section(msgspec.Struct, kw_only=True, frozen=True, forbid_unknown_fields=True):
    def values(self, *names: str) -> dict[str, Any]:
        """By name; all unless some are named."""
        return {name: getattr(self, name) for name in names or self.__struct_fields__}


Share = Annotated[float, msgspec.Meta(gt=0, lt=1)]
Margin = Annotated[float, msgspec.Meta(ge=0)]


class Input(Section, kw_only=True, frozen=True):
    format: str | None = None
    path: str
    version: int | None = None
    filters: list[str] = []
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    storage_options: dict[str, Any] = {}

    @property
    def options(self) -> ReadOptions:
        return ReadOptions(**self.values(*set(Input.__struct_fields__) - {"path"}))


class Data(Input, kw_only=True, frozen=True):
    outcome: str | list[str]
    treatment: str = ""
    dose: str = ""
    id_col: str
    features: list[str]
    control: str | bool | int | float | None = None
    cluster: str | None = None
    strata: str | list[str] | None = None
    sample_weight: str | None = None
    baseline: str | None = None
    event: str | None = None
    received: str | None = None
    propensity: str | float | list[str] | dict[str, str | float] | None = None

    @property
    def given(self) -> str:
        """The column of the arm or the dose."""
        return self.treatment or self.dose

    @property
    def columns(self) -> dict[str, Any]:
        """The roles that fitting and evaluation share."""
        roles = self.values("id_col", "cluster", "sample_weight", "propensity")
        others = self.values("strata", "event", "received")
        return roles | {role: column for role, column in others.items() if column is not None}


class ModelSection(Section, kw_only=True, frozen=True):
    estimator: Literal["ensemble", "forest", "tree"] | None = None
    preset: Literal["recommended", "paper"] | None = None
    seed: int = 0
    parameters: dict[str, Any] = {}


class Engine(Section, kw_only=True, frozen=True):
    name: Literal["local", "dask", "spark"] = "local"
    address: str | None = None
    staging_dir: str | None = None
    cores: Annotated[int, msgspec.Meta(ge=1)] | None = None
    worker_bytes: int | None = None


class Holdout(Section, kw_only=True, frozen=True):
    fraction: Share = 0.2


class Promotion(Section, kw_only=True, frozen=True):
    evidence: Margin = 2.0
    tolerance: Margin = 1.645


class StoreSection(Section, kw_only=True, frozen=True):
    path: str
    keep: Annotated[int, msgspec.Meta(ge=1)] | None = None
    storage_options: dict[str, Any] = {}


class PolicySection(Section, kw_only=True, frozen=True):
    value: float | str | dict[str, float | str] = 1.0
    worth: dict[str, float | str | dict[str, float | str]] | None = None
    limits: list[Limit] = []
    costs: float | str | dict[str, float | str] = 0.0
    budget: float | None = None
    explore: float = 0.0
    control_group: float = 0.0
    seed: int = 0


class ReportSection(Section, kw_only=True, frozen=True):
    currency: str = ""
    noun: Annotated[str, msgspec.Meta(min_length=1)] = Wording.noun


class Score(Input, kw_only=True, frozen=True):
    output: str
    output_format: Literal["csv", "parquet", "folder", "delta", "table"] | None = None
    overwrite: bool = False
    keep: list[str] = []
    interval: Share | None = None
    kind: Literal["monte_carlo", "little_bags"] | None = None
    explain: bool = False


class Tracking(Section, kw_only=True, frozen=True):
    name: Annotated[str, msgspec.Meta(pattern=r"^[^'/:]+\Z")]
    alias: str = "champion"
    experiment: str | None = None
    actions: bool = True
    tracking_uri: str | None = None
    registry_uri: str | None = None


class Config(Section, kw_only=True, frozen=True):
    data: Data
    store: StoreSection
    model: ModelSection = ModelSection()
    engine: Engine = Engine()
    holdout: Holdout = Holdout()
    promotion: Promotion = Promotion()
    policy: PolicySection | None = None
    report: ReportSection = ReportSection()
    score: Score | None = None
    mlflow: Tracking | None = None

    @property
    def _kind(self) -> str:
        if bool(self.data.treatment) == bool(self.data.dose):
            raise ParameterError("The configuration needs one of data.treatment and data.dose.")
        model = self.model
        return kind_for(model.estimator, bool(self.data.dose), model.preset, model.parameters)

    def estimator(self) -> HonestEstimator:
        # TOML has no null.
        given = {
            name: None if value == "none" else value
            for name, value in self.model.parameters.items()
        }
        defaults = {"control": self.data.control, "random_state": self.model.seed}
        return build_estimator(self._kind, self.model.preset, defaults | given)

    @property
    def wording(self) -> Wording:
        return Wording(**self.report.values())

    def dated(self) -> "Config":
        """With each `today` in its filters as the date that it now means."""
        sections = {name: section for name in ("data", "score") if (section := getattr(self, name))}
        dated = {
            name: replace(section, filters=with_dates(section.filters))
            for name, section in sections.items()
        }
        return replace(self, **dated)

    def targeting(self, run: int = 0) -> Policy | None:
        """Each entry of the store's log draws anew."""
        if self.policy is None:
            return None
        policy = Policy(**replace(self.policy, seed=self.policy.seed + run).values())
        require_estimator_for(policy, self._kind)
        return policy


def _key_problems(content: dict[str, Any], section: type[Section], place: str = "") -> list[str]:
    """All keys that are unknown or missing, so that one reading finds them."""
    fields = {field.name: field for field in msgspec.structs.fields(section)}
    missing = (name for name, field in fields.items() if field.required and name not in content)
    problems = [f"{place}{name} is missing" for name in missing]
    if section is Data and not content.keys() & {"treatment", "dose"}:
        problems.append(f"{place}treatment is missing")
    if section is PolicySection and not content.keys() & {"value", "worth"}:
        problems.append(f"{place}value is missing")
    for key, value in content.items():
        if key in fields and section is Config and isinstance(value, dict):
            inner, *_ = get_args(fields[key].type) or [fields[key].type]
            problems += _key_problems(value, inner, f"{key}.")
        elif key not in fields and section is ModelSection and key in PARAMETERS:
            problems.append(f"{place}{key} belongs under [model.parameters]")
        elif key not in fields:
            hint = "".join(
                f" (did you mean {match}?)" for match in get_close_matches(key, fields, 1)
            )
            problems.append(f"{place}{key} is not a known key{hint}")
    return problems


def _beside(folder: Location, config: Config) -> Config:
    """With each relative path starting from the folder."""
    for name, key in _PATHS:
        path = getattr(section := getattr(config, name), key, None)
        is_table = getattr(section, "format" if key == "path" else "output_format", None) in _NAMED
        if not (
            path is None or is_table or ":/" in path or os.path.isabs(os.path.expanduser(path))
        ):
            config = replace(config, **{name: replace(section, **{key: f"{folder}/{path}"})})
    return config


def read_config(path: str) -> Config:
    location = Location.from_url(path)
    try:
        if len(text := location.read(_MOST_BYTES + 1)) > _MOST_BYTES:
            raise ParameterError(f"{path} is no configuration: it has over {_MOST_BYTES:,} bytes.")
        content = tomllib.loads(text.decode("utf-8-sig"))
        if problems := _key_problems(content, Config):
            raise ParameterError(f"{path}: {'; '.join(problems)}.")
        config = _beside(location.parent, msgspec.convert(content, Config))
    except FileNotFoundError:
        raise ParameterError(f"There is no configuration at {location}.") from None
    except (tomllib.TOMLDecodeError, UnicodeError, RecursionError) as error:
        raise ParameterError(f"{path} is not valid TOML: {error}.") from None
    except msgspec.ValidationError as error:
        problem = re.sub(r"(.*) - at `\$\.(.*)`", r"\2: \1", str(error))
        raise ParameterError(f"{path}: {problem}.") from None
    # All that can be checked without data is checked before a cluster is started.
    estimator = config.estimator()
    config.targeting()
    if (score := config.score) and score.output_format != "table":
        require_apart(score.output, [path])
    if isinstance(estimator, HonestSignificanceForest) and score and (score.interval or score.kind):
        check_interval_kind(score.kind, estimator.trees_per_bag)
    if config.mlflow is not None:
        require("mlflow", "mlflow")
    parse_filters(config.data.filters + (config.score.filters if config.score else []))
    return config
