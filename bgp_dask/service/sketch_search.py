"""Finding the stored sketches in the roots, without reading their values."""

import json
import os

from ..errors import BGPError, warn
from ..io.places import Place
from ..io.threads import in_threads
from ..options import JsonObject
from ..report.remedies import message_of
from ..storage.sketch_store import SketchStore
from .limits import MAX_FOLDERS_SEARCHED
from .roots import Roots

Found = dict[str, bool]
"""Maps each sketch's path to whether the sketch is finished."""


def find_sketches(roots: Roots, under: str | None) -> list[JsonObject]:
    """Return each sketch's path and whether it is finished, in the roots or `under` one.

    The search is breadth first, so that a deep data set cannot hide the sketches beside it.
    """
    level = [Place.of(top, None) for top in ([roots.locate(under)] if under else roots.names)]
    found: Found = {}
    remaining = MAX_FOLDERS_SEARCHED
    while level and remaining:
        visits = in_threads(lambda folder: _visit(folder, roots, found), level[:remaining])
        level = level[remaining:] + [folder for inside in visits for folder in inside]
        remaining -= len(visits)
    if level:
        warn(
            f"The search stopped after {MAX_FOLDERS_SEARCHED:,} folders, so there may be more "
            "sketches. Name their folder with ?under=."
        )
    return [{"path": path, "finished": found[path]} for path in sorted(found)]


def _visit(folder: Place, roots: Roots, found: Found) -> list[Place]:
    """Add the folder to `found` if it is a sketch, or return the subfolders to search.

    Links are not followed.
    """
    try:
        with folder.explained("a folder", opening=True):
            if folder.is_local and not roots.holds(folder.url):
                return []
            entries = [entry for entry in folder.ask("ls", detail=True) if not entry.get("islink")]
            files = {os.path.basename(e["name"]) for e in entries if e["type"] == "file"}
            if "zarr.json" in files:
                store = SketchStore(folder.url, None)
                if store.holds("sketch") or store.holds("checkpoint"):
                    found[folder.url] = store.holds("sketch")
                    return []
                if json.loads(folder.child("zarr.json").ask("cat_file"))["node_type"] == "array":
                    return []
            inside = [folder.at(e["name"].rstrip("/")) for e in entries if e["type"] == "directory"]
            return [] if ".zarray" in files else [each for each in inside if each.url != folder.url]
    except BGPError as error:
        warn(message_of(error))
        return []
