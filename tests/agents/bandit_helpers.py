"""What the tests of `Bandit` share."""

import json

import numpy as np

import mlmdp
from mlmdp._support import archive


def state(bandit):
    header, arrays = bandit._export()
    return json.dumps(header), {name: array.tobytes() for name, array in arrays.items()}


def estimates(bandit, contexts, offer):
    return np.array([bandit._core.score(context, offer, False)[1] for context in contexts])


def refused_files(bandit, use, random, path, only=""):
    """Damage the arrays with `only` in their names, and the metadata. `use` what still loads."""
    header, arrays = bandit._export()
    numbers = [-1, 0, 7, 255, 256, 1025, 2**31 - 1]

    def altered(part):
        if isinstance(part, (dict, list)) and part and random.random() < 0.9:
            keys = list(part if isinstance(part, dict) else range(len(part)))
            key = keys[random.integers(len(part))]
            part[key] = altered(part[key])
            return part
        return [*numbers, None, "a", [], {}, 1e300][random.integers(12)]

    cases = [(altered(json.loads(json.dumps(header["words"]))), arrays) for _ in range(150)]
    for name, array in arrays.items():
        wrong = [np.full_like(array, n) for n in numbers if n >= 0 or array.dtype.kind != "u"]
        if only in name:
            cases += [(header["words"], arrays | {name: one}) for one in [array[:-1], *wrong]]
    refused = 0
    for metadata, changed in cases:
        archive.write(path, header | {"words": metadata}, changed)
        try:
            loaded = mlmdp.load(path)
        except ValueError as error:
            refused += "damaged" in str(error)
        else:
            use(loaded)
    return refused
