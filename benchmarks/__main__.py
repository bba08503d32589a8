"""python -m benchmarks QUESTION.NAME [ARGUMENT ...] runs one. With no name, it lists them."""

import ast
import sys
from importlib import import_module
from pathlib import Path

from benchmarks.harness import begin

QUESTIONS = ("accuracy", "decisions", "speed", "scale")


def catalogue() -> dict[str, str]:
    """Each benchmark's first line. They are not imported, since each needs its own peers."""
    found = {}
    for question in QUESTIONS:
        for path in sorted(Path(__file__).with_name(question).glob("*.py")):
            module = ast.parse(path.read_text())
            if any(getattr(node, "name", None) == "main" for node in module.body):
                found[f"{question}.{path.stem}"] = str(ast.get_docstring(module)).splitlines()[0]
    return found


def main() -> None:
    benchmarks, name = catalogue(), "".join(sys.argv[1:2])
    if name not in benchmarks:
        print(__doc__, "", *(f"  {one:<22}{text}" for one, text in benchmarks.items()), sep="\n")
        sys.exit(bool(name) and name not in ("-h", "--help"))
    sys.argv[:2] = [f"python -m benchmarks {name}"]
    begin()
    import_module(f"benchmarks.{name}").main()


if __name__ == "__main__":
    main()
