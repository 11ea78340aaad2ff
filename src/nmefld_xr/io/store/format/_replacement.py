"""A whole store that is computed inside another, and takes its place only when it is finished."""

import hashlib

from nmefld_xr.io.store.format._listing import METADATA, Handover
from nmefld_xr.io.store.format._store import Store

#: No group or variable may begin with a dot.
_FOLDER = ".replacement"


def replacement(store: Store, purpose: str) -> Store:
    """The store that is to replace `store`, as far as an attempt with this `purpose` has come."""
    folder = store.folder / _FOLDER / hashlib.sha256(purpose.encode()).hexdigest()[:12]
    if folder.read(METADATA) is None:  # a kill has cut its removal short
        folder.clear()
    return Store(folder, store.lease)


def has_replacement(store: Store) -> bool:
    return _FOLDER in store.folder.entries()


def discard_replacements(store: Store, but: Store | None = None) -> None:
    parent = store.folder / _FOLDER
    for folder in (parent / name for name in parent.entries()):
        if but is None or folder.root != but.folder.root:
            folder.remove(METADATA)
            folder.clear()
    parent.prune()


def take_over(store: Store, new: Store) -> None:
    """Give `store` the datasets of its finished replacement, which stays whole until the end."""
    groups = {path: new.group(path) for path in new.groups}
    store.clear()
    store.annotate(new.attrs())
    with store.together():
        for path, group in groups.items():
            store.check_free(path, group)
            store.begin(path, group, new.bookkeeping(path))
    inside = new.folder.root.removeprefix(f"{store.folder.root}/")
    files = [
        f"{path}/{name}/{array.file(index)}"
        for path, group in groups.items()
        for name, array in group.bulk.items()
        for index in array.indices()
    ]
    store.folder.each(store.folder.copy, [f"{inside}/{file}" for file in files], files)
    with store.together():
        for path, group in groups.items():
            bookkeeping = {k: v for k, v in new.bookkeeping(path).items() if k != "nmefld_complete"}
            store.settle(path, group, Handover(bookkeeping, {}, [], []))
    discard_replacements(store)
