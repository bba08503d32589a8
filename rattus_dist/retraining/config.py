"""The job's TOML file. A key that is not listed here is an error."""

import difflib
import os
import tomllib
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, ValidationError, ValidationInfo

from rattus_dist.errors import ParameterError
from rattus_dist.estimators.base import HonestEstimator
from rattus_dist.estimators.presets import build_estimator
from rattus_dist.evaluation.targeting import Policy
from rattus_dist.files.filters import parse_filters
from rattus_dist.files.opening import ReadOptions
from rattus_dist.files.storage import Location
from rattus_dist.parameters import PARAMETERS


def _beside_config(path: str, info: ValidationInfo) -> str:
    is_table = info.data.get("format") == "table"
    if is_table or ":/" in path or os.path.isabs(os.path.expanduser(path)):
        return path
    return f"{(info.context or {})['folder']}/{path}"


Path = Annotated[str, AfterValidator(_beside_config)]


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True, frozen=True)


class Input(Section):
    format: str | None = None
    path: Path
    version: int | None = None
    filters: list[str] = []
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    storage_options: dict[str, Any] = {}

    @property
    def options(self) -> ReadOptions:
        return ReadOptions(**self.model_dump(include=set(Input.model_fields) - {"path"}))


class Data(Input):
    outcome: str
    treatment: str
    id_col: str
    features: list[str]
    control: str | bool | int | float | None = None
    cluster: str | None = None
    sample_weight: str | None = None
    baseline: str | None = None
    propensity: str | float | list[str] | dict[str, str | float] | None = None

    @property
    def columns(self) -> dict[str, Any]:
        """The roles that fitting and evaluation share."""
        return self.model_dump(include={"id_col", "cluster", "sample_weight", "propensity"})


class ModelSection(Section):
    estimator: Literal["ensemble", "forest", "tree"] = "forest"
    preset: Literal["recommended", "paper"] = "recommended"
    seed: int = 0
    parameters: dict[str, Any] = {}


class Engine(Section):
    name: Literal["local", "dask", "spark"] = "local"
    address: str | None = None
    staging_dir: Path | None = None


class Holdout(Section):
    fraction: float = Field(0.2, gt=0, lt=1)


class Promotion(Section):
    evidence: float = Field(2.0, ge=0)
    tolerance: float = Field(1.645, ge=0)


class StoreSection(Section):
    path: Path
    storage_options: dict[str, Any] = {}


class PolicySection(Section):
    value: float
    costs: float | dict[str, float] = 0.0
    budget: float | None = None


class Score(Input):
    output: Path
    output_format: Literal["csv", "parquet", "folder", "delta"] | None = None
    keep: list[str] = []
    interval: float | None = Field(None, gt=0, lt=1)


class Config(Section):
    data: Data
    store: StoreSection
    model: ModelSection = ModelSection()
    engine: Engine = Engine()
    holdout: Holdout = Holdout()  # type: ignore[call-arg]
    promotion: Promotion = Promotion()  # type: ignore[call-arg]
    policy: PolicySection | None = None
    score: Score | None = None

    def estimator(self) -> HonestEstimator:
        # TOML has no null.
        given = {
            name: None if one == "none" else one for name, one in self.model.parameters.items()
        }
        own = {"control": self.data.control, "random_state": self.model.seed}
        return build_estimator(self.model.estimator, self.model.preset, own | given)

    def targeting(self) -> Policy | None:
        return None if self.policy is None else Policy(**self.policy.model_dump())


def _problem(error: Any) -> str:
    place = ".".join(map(str, error["loc"][:2]))
    if error["type"] != "extra_forbidden":
        return f"{place} is missing" if error["type"] == "missing" else f"{place}: {error['msg']}"
    key = str(error["loc"][-1])
    if error["loc"][0] == "model" and key in PARAMETERS:
        return f"{place} belongs under [model.parameters]"
    sections = (Config, Data, ModelSection, Engine, Holdout, Promotion, PolicySection, Score)
    known = {name for section in sections for name in section.model_fields} - {key}
    hint = "".join(f" (did you mean {name}?)" for name in difflib.get_close_matches(key, known, 1))
    return f"{place} is not a known key{hint}"


def read_config(path: str) -> Config:
    location = Location.of(path)
    try:
        content = tomllib.loads(location.read().decode("utf-8-sig"))
        config = Config.model_validate(content, context={"folder": location.parent})
    except FileNotFoundError:
        raise ParameterError(f"There is no configuration at {location}.") from None
    except (tomllib.TOMLDecodeError, UnicodeError) as error:
        raise ParameterError(f"{path} is not valid TOML: {error}.") from None
    except ValidationError as error:
        raise ParameterError(
            f"{path}: {'; '.join(dict.fromkeys(map(_problem, error.errors())))}."
        ) from None
    # All that can be checked without data is checked before a cluster is started.
    config.estimator()
    config.targeting()
    parse_filters(config.data.filters + (config.score.filters if config.score else []))
    return config
