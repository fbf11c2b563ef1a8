"""A later version may add to what the release gave, but may lose or change nothing."""


def losses(old, new, path=""):
    if isinstance(old, dict) and isinstance(new, dict):
        for key, value in old.items():
            if key in new:
                yield from losses(value, new[key], f"{path}/{key}")
            else:
                yield f"{path}/{key} is gone"
    elif isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
        yield from losses(dict(enumerate(old)), dict(enumerate(new)), path)
    elif old != new:
        yield f"{path}: {old} is now {new}"
