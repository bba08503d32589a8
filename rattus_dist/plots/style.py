"""What all pictures share."""

import re
from typing import Any

from rattus_dist.extras import require

# Okabe and Ito's palette, which colour-blind readers can tell apart.
_COLOURS = ["#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#000000"]
HARM, GUIDE, UNCLEAR = "#d55e00", "#777777", "#c4cbd2"
# SVG may not hold these.
_UNPRINTABLE = r"[\x00-\x09\x0b-\x1f\x7f-\x9f\ufffe\uffff]"
_EAST_ASIAN_FONTS = r"CJK|Noto Sans (JP|SC|KR)|YaHei|Yu Gothic|Malgun|PingFang|Hiragino|WenQuanYi"


def axes(ax: Any, height: float = 4.0, width: float = 6.4) -> Any:
    if ax is None:
        ax = require("matplotlib.pyplot", "plot").subplots(
            figsize=(width, height), layout="constrained"
        )[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def colour_of(number: int) -> str:
    return _COLOURS[number % len(_COLOURS)]


def literal(text: object) -> str:
    """matplotlib would typeset text between dollar signs, and hide a label after an underscore."""
    text = re.sub(_UNPRINTABLE, " ", str(text)).replace("$", r"\$")
    return " " + text if text.startswith("_") else text


def with_glyphs(ax: Any) -> Any:
    """matplotlib's own font has no Chinese, Japanese or Korean, so installed ones follow it."""
    legend = ax.get_legend()
    texts = [*ax.get_xticklabels(), *ax.get_yticklabels(), ax.xaxis.label, ax.yaxis.label]
    texts += [*legend.get_texts(), legend.get_title()] if legend else []
    for text in (text for text in texts if max(text.get_text(), default="") >= "\u2e80"):
        fonts = require("matplotlib.font_manager", "plot").fontManager.ttflist
        names = sorted({font.name for font in fonts if re.search(_EAST_ASIAN_FONTS, font.name)})
        text.set_fontfamily([*text.get_fontfamily(), *names])
    return ax


def confidence_text(alpha: float) -> str:
    return f"{100 * (1 - alpha):g}%"


def shortened(label: str, most: int) -> str:
    """Both ends stay, as long names often differ only in one."""
    if len(label) <= most:
        return label
    plain = label.replace(r"\$", "$")
    return literal(f"{plain[: most // 2]}…{plain[1 - most // 2 :]}")


def with_legend(ax: Any, title: str | None = None) -> Any:
    """Above the axes, where it covers nothing."""
    handles, labels = ax.get_legend_handles_labels()
    n_columns, size = (2, "medium") if len(labels) <= 8 else (4, "x-small")
    ax.legend(
        handles,
        [shortened(label, 24 if n_columns == 2 else 16) for label in labels],
        title=title,
        alignment="left",
        frameon=False,
        ncols=n_columns,
        fontsize=size,
        loc="lower left",
        bbox_to_anchor=(0, 1),
        borderaxespad=0.2,
    )
    return with_glyphs(ax)
