"""The page's web server, for this computer's user alone."""

import io
import json
import logging
import re
import secrets
import socket
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from flask import Blueprint, Flask, Response, abort, request, send_file
from PIL import Image
from werkzeug.serving import BaseWSGIServer, make_server

from hcdjax.errors import InputError
from hcdjax.outputs.report import viewer
from hcdjax.review.editor import Editor
from hcdjax.review.tiles import SIDE, Tile
from hcdjax.runtime.files import write_json
from hcdjax.tiling.window import Window

HOST = "127.0.0.1"
VIEW = Path("checkpoints", "page.json")  # So that one who checks blind is not shown the map after a restart.
USUAL_VIEW: dict[str, Any] = {"mode": "correct", "bands": [], "opacity": None}
HEADERS = {
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'unsafe-inline'; style-src 'unsafe-inline'; img-src 'self' data:; "
        "connect-src 'self'; frame-ancestors 'none'; base-uri 'none'; form-action 'none'"
    ),
    "Referrer-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-store",
}


def reserve(port: int = 0) -> socket.socket:
    """That port of this computer, or any free one. Before the run is opened, which may take long."""
    try:
        return socket.create_server((HOST, port))
    except (OSError, OverflowError) as error:
        raise InputError(f"Port {port} cannot be used ({error}). Choose another --port, or leave it out.") from None


def listen(editor: Editor, reserved: socket.socket | None = None) -> tuple[BaseWSGIServer, str]:
    """A server, and its address, whose path is the token."""
    app, token = Flask(__name__, static_folder=None), secrets.token_urlsafe(24)
    app.config["MAX_CONTENT_LENGTH"] = 2**16
    app.register_blueprint(_routes(editor), url_prefix=f"/{token}")
    logging.getLogger("werkzeug").setLevel(logging.ERROR)  # It would log every tile, with the token.
    server = make_server(HOST, 0, app, threaded=True, fd=reserved.fileno() if reserved else None)

    @app.before_request
    def admit() -> None:
        host = request.headers.get("Host", "")
        local = re.fullmatch(r"(127\.0\.0\.1|localhost)(:\d+)?", host)  # A tunnel may end on another port.
        if not local or request.headers.get("Origin", f"http://{host}") != f"http://{host}":
            abort(403, "This page answers only to itself, at the address that hcdjax printed.")
        if not secrets.compare_digest(request.path.split("/")[1].encode(), token.encode()):
            abort(403, "Open the whole address that hcdjax printed.")

    @app.after_request
    def restrict(response: Response) -> Response:
        response.headers.update(HEADERS)
        return response

    app.register_error_handler(InputError, lambda error: ({"error": str(error)}, 400))
    app.register_error_handler(OSError, lambda error: ({"error": f"That is not stored: {error}"}, 500))
    return server, f"http://{HOST}:{server.socket.getsockname()[1]}/{token}/"


def _routes(editor: Editor) -> Blueprint:
    routes = Blueprint("review", __name__)
    actions: dict[str, tuple[Any, tuple[str, ...]]] = {
        "mark": (editor.mark, ("row", "column", "changed")),
        "remove": (editor.remove, ("key",)),
        "outline": (editor.outline, ("corners", "changed")),
        "undo": (editor.undo, ()),
        "redo": (editor.redo, ()),
        "threshold": (editor.cut_at, ("threshold",)),
        "nudge": (partial(editor.cut_at, continued=True), ("threshold",)),
        "kind": (editor.switch, ("kind", "on")),
        "min_area": (editor.drop_specks, ("min_area",)),
        "save": (editor.save, ()),
    }
    checks: dict[str, tuple[Any, tuple[str, ...]]] = {
        "ask": (lambda: None, ()),
        "answer": (editor.checking.answer, ("row", "column", "changed")),
        "take_back": (editor.checking.take_back, ()),
    }
    routes.get("/state")(editor.state)
    routes.get("/suggestions")(editor.suggestions)

    def tile(**place: int) -> Tile:
        return editor.tiles.get(**place) or abort(404)

    @routes.get("/")
    def page() -> str:
        scene = editor.detection.scene
        return viewer.templates.get_template("review/page.html").render(
            scene=scene,
            folder=editor.folder,
            view=_stored_view(editor.folder),
            kinds=editor.detection.kinds,
            bands={date: usual.bands for date, usual in editor.tiles.usual.items()},
            viewer=viewer.describe(scene.grid, editor.stops, editor.threshold),
            tiling={"side": SIDE, "overviewStep": editor.tiles.overview.step},
        )

    @routes.get("/report.html")
    def report() -> Response | str:
        """Never a stale one: what is not saved is saved first."""
        if not (state := editor.state())["saved"]:
            if state["progress"] is None and "waited" not in request.args:
                with suppress(InputError):  # The state has the reason among its warnings.
                    editor.save()
            if not (state := editor.state())["saved"]:
                return viewer.templates.get_template("review/waiting.html").render(state)
        path = (editor.folder / "report.html").absolute()
        return send_file(path) if path.is_file() and not path.is_symlink() else abort(404)

    @routes.get("/levels/<int(min=1, max=16):grain>/<int:step>/<int:row>/<int:column>")
    def levels(grain: int, **place: int) -> Response:
        return Response(editor.levels(tile(**place), grain).tobytes(), mimetype="application/octet-stream")

    @routes.get("/kinds/<int:step>/<int:row>/<int:column>")
    def kinds(**place: int) -> Response:
        values = np.nan_to_num(editor.detection.maps.kinds[tile(**place).slices])
        return Response(values.astype(np.uint8).tobytes(), mimetype="application/octet-stream")

    @routes.post("/view")
    def view() -> dict[str, Any]:
        _call(lambda **given: write_json(editor.folder / VIEW, {"format_version": 1, **given}), tuple(USUAL_VIEW))
        return {}

    @routes.get("/<any(before, after):date>/<int:step>/<int:row>/<int:column>")
    def picture(date: str, **place: int) -> Response:
        return _png(editor.tiles.picture(tile(**place), date, _bands()))

    @routes.get("/place/<any(before, after):date>/<int(min=1, max=1025):side>/<int:row>/<int:column>")
    def surroundings(date: str, side: int, row: int, column: int) -> Response:
        shown = editor.tiles.picture(Tile(Window(row, column, 1, 1).grown(side // 2), 1), date, _bands())
        return _png(shown[::-1] if editor.detection.scene.grid.is_mirrored else shown)

    @routes.post(f"/<any({', '.join(actions)}):name>")
    def act(name: str) -> dict[str, Any]:
        _call(*actions[name])
        return editor.state()

    @routes.post(f"/<any({', '.join(checks)}):name>")
    def check(name: str) -> dict[str, Any]:
        with editor.editing():
            return editor.checking.ask(_call(*checks[name]))

    return routes


def _call(action: Any, fields: tuple[str, ...]) -> Any:
    if not isinstance(given := request.get_json(), dict) or set(given) != set(fields):
        raise InputError(f"That takes {list(fields)}.")
    return action(**given)


def _stored_view(folder: Path) -> dict[str, Any]:
    with suppress(OSError, ValueError, TypeError):
        return USUAL_VIEW | json.loads((folder / VIEW).read_bytes())
    return USUAL_VIEW


def _bands() -> tuple[int, ...]:
    return tuple(request.args.getlist("band", int))


def _png(picture: np.ndarray) -> Response:
    buffer = io.BytesIO()
    Image.fromarray(picture).save(buffer, "png", compress_level=0)
    return Response(buffer.getvalue(), mimetype="image/png")
