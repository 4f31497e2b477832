"""The page's web server, for this computer's user alone."""

import io
import logging
import secrets
from typing import Any

from flask import Blueprint, Flask, Response, abort, request, send_file
from PIL import Image
from werkzeug.serving import BaseWSGIServer, make_server

from hcdjax.errors import InputError
from hcdjax.outputs.report import viewer
from hcdjax.review.editor import Editor
from hcdjax.review.tiles import DATES, SIDE, Tile

HOST = "127.0.0.1"
HEADERS = {
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'unsafe-inline'; style-src 'unsafe-inline'; img-src 'self' data:; "
        "connect-src 'self'; frame-ancestors 'none'; base-uri 'none'; form-action 'none'"
    ),
    "Referrer-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-store",
}


def listen(editor: Editor) -> tuple[BaseWSGIServer, str]:
    """A server on a free port, and its address, whose path is the token."""
    app, token = Flask(__name__, static_folder=None), secrets.token_urlsafe(24)
    app.config["MAX_CONTENT_LENGTH"] = 2**12
    app.register_blueprint(_routes(editor), url_prefix=f"/{token}")
    logging.getLogger("werkzeug").setLevel(logging.ERROR)  # It would log every tile, with the token.
    server = make_server(HOST, 0, app, threaded=True)
    hosts = [f"{name}:{server.port}" for name in (HOST, "localhost")]

    @app.before_request
    def admit() -> None:
        host = request.headers.get("Host")
        if host not in hosts or request.headers.get("Origin", f"http://{host}") != f"http://{host}":
            abort(403, "This page answers only to itself, at the address that hcdjax printed.")
        if not secrets.compare_digest(request.path.split("/")[1].encode(), token.encode()):
            abort(403, "Open the whole address that hcdjax printed.")

    @app.after_request
    def restrict(response: Response) -> Response:
        response.headers.update(HEADERS)
        return response

    app.register_error_handler(InputError, lambda error: ({"error": str(error)}, 400))
    app.register_error_handler(OSError, lambda error: ({"error": f"That is not stored: {error}"}, 500))
    return server, f"http://{hosts[0]}/{token}/"


def _routes(editor: Editor) -> Blueprint:
    routes = Blueprint("review", __name__)
    actions: dict[str, tuple[Any, tuple[str, ...]]] = {
        "mark": (editor.mark, ("row", "column", "changed")),
        "remove": (editor.remove, ("key",)),
        "undo": (editor.undo, ()),
        "threshold": (editor.cut_at, ("threshold",)),
        "save": (editor.save, ()),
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
            viewer=viewer.describe(scene.grid, editor.stops, editor.threshold),
            tiling={"side": SIDE, "overviewStep": editor.tiles.overview.step},
        )

    @routes.get("/report.html")
    def report() -> Response:
        path = (editor.folder / "report.html").absolute()
        return send_file(path) if path.is_file() and not path.is_symlink() else abort(404)

    @routes.get("/levels/<int(min=1, max=16):grain>/<int:step>/<int:row>/<int:column>")
    def levels(grain: int, **place: int) -> Response:
        return Response(editor.levels(tile(**place), grain).tobytes(), mimetype="application/octet-stream")

    @routes.get("/<any(before, after):date>/<int:step>/<int:row>/<int:column>")
    def picture(date: str, **place: int) -> Response:
        buffer = io.BytesIO()
        Image.fromarray(tile(**place).pictures[:, :, DATES.index(date)]).save(buffer, "png", compress_level=0)
        return Response(buffer.getvalue(), mimetype="image/png")

    @routes.post(f"/<any({', '.join(actions)}):name>")
    def act(name: str) -> dict[str, Any]:
        (action, fields), given = actions[name], request.get_json()
        if not isinstance(given, dict) or set(given) != set(fields):
            raise InputError(f"{name} takes {list(fields)}.")
        action(**given)
        return editor.state()

    return routes
