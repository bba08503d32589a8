"""Damaged input gives a result or one of the package's own errors. FUZZ_RUNS sets the effort."""

import hashlib
import io
import os
import random
from contextlib import suppress
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from rattus_dist import RattusError, load, read_table
from rattus_dist.retraining.config import read_config
from tests.helpers import FIXTURES, ensemble, fit, mixed_table

N_RUNS = int(os.environ.get("FUZZ_RUNS", 200))
TOKENS = [
    *(bytes([byte]) for byte in b"\"',;\t|\r\n\\ .-+$%()[]{}=<>!:/`019eE\x00\xe9\xff"),
    *(
        b"sep=",
        b"NA",
        b"1e999",
        b"true",
        b"null",
        b"-1",
        b"9" * 25,
        b"Total",
        b" in ",
        b"\xef\xbb\xbf",
    ),
    *(b"13/13/2025", b"2025-02-30", b" 25:61", b"+99", b"\xff\xfe", b"\x1f\x8b", b"[[", b"nan"),
]


def mutants(content):
    """Seeded, so that a failure can be repeated."""
    generator, outcomes = random.Random(len(content)), []
    for _ in range(N_RUNS):
        damaged = bytearray(content)
        for _ in range(generator.randint(1, 4)):
            at, size = generator.randrange(len(damaged) + 1), generator.choice([0, 0, 1, 1, 3, 12])
            damaged[at : at + size] = generator.choice([b"", *TOKENS])
        outcomes.append(bytes(damaged))
    return outcomes


def n_accepted(contents, use):
    accepted = 0
    for content in contents:
        try:
            with suppress(RattusError):
                use(content)
                accepted += 1
        except Exception as error:
            raise AssertionError(f"{error!r} for {content[:2000]!r}") from error
    return accepted


@pytest.mark.parametrize(
    "content",
    [
        b'id,x,day,note\n1,$2.50,21/07/2025,"a, ""b"""\n2,$3,01/02/2025,ok\n3,,,"x\ny"\n',
        b'Title\n\na; b; t\n1,5; "x"; 2025-01-01 9:00:00 UTC\n2; "y"; 2025-01-02 10:00:00+01\n',
    ],
)
def test_csv(tmp_path, content):
    def use(content):
        (tmp_path / "data.csv").write_bytes(content)
        read_table(tmp_path / "data.csv").to_arrow()

    assert n_accepted(mutants(content), use) > 0


@pytest.mark.parametrize(
    "text", [b"n >= 10", b"s not in ('a', 'b')", b"`t` < 2025-01-01", b"s > 5"]
)
def test_filters(tmp_path, text):
    table = pa.table({"n": [1], "s": ["7"], "t": pa.array([5], pa.timestamp("us", "UTC"))})
    pq.write_table(table, tmp_path / "a.parquet")

    def use(text):
        read_table(tmp_path, filters=text.decode("latin-1")).to_arrow()

    assert n_accepted(mutants(text), use) > 0


@pytest.mark.parametrize("kind", ["forest", "ensemble"])
def test_model_files_with_a_matching_checksum(kind):
    file = io.BytesIO((FIXTURES / "forest-v1.rattus").read_bytes())
    if kind == "ensemble":
        fit(ensemble(), mixed_table(500)).save(file := io.BytesIO())
    first, header, arrays = file.getvalue().split(b"\n", 2)

    def use(header):
        body = header + b"\n" + arrays
        start = first.rpartition(b" ")[0]
        load(io.BytesIO(b"%s %s\n%s" % (start, hashlib.sha256(body).hexdigest().encode(), body)))

    assert 0 < n_accepted([header, *mutants(header)], use) < N_RUNS


def test_configurations(tmp_path):
    def use(content):
        (tmp_path / "job.toml").write_bytes(content)
        read_config(str(tmp_path / "job.toml"))

    example = (Path(__file__).parents[2] / "jobs/retrain.toml").read_bytes()
    nested = b"a = " + b"[" * 5000 + b"]" * 5000
    assert 0 < n_accepted([*mutants(example), nested], use) < N_RUNS
