// The review page: fetches the tiles in view, and sends each edit to the server at once.

const VIEW_PIXELS = 2 ** 20; // At most, of the tiles' own, which bounds the work of a click on any screen.
const DRAFT_WORK = 8e6; // In pixels times the hints that are weighed for each,
const FIXED_WORK = 12; // of which so many stand for the rest of a pixel's cost.
const KEPT_TILES = 150;
const LISTED_HINTS = 50;
const COLOURS = { changed: "#d81b45", unchanged: "#1565c0", suggested: "#8a5a00" };

async function call(path, content) {
  const posted = { method: "POST", headers: { "Content-Type": "application/json" }, keepalive: true };
  const response = await fetch(path, content && { ...posted, body: JSON.stringify(content) }).catch(() => {
    throw new Error("hcdjax has stopped, so nothing more is stored. Earlier hints are kept. Start it again.");
  });
  if (response.ok) return response;
  throw new Error((await response.json().catch(() => ({}))).error ?? `hcdjax answered ${response.status}.`);
}

function refuse(error) {
  $("refusal").textContent = error?.message ?? "";
  $("refusal").hidden = !error;
}

// Keeps the tiles in view, and the overview, up to date with a version of the hints.
class Tiles {
  constructor(viewer, { side, overviewStep }) {
    Object.assign(this, { viewer, side, overviewStep, known: new Map(), loading: new Set(), version: null });
    const { height, width } = viewer.config;
    this.overview = this.blank("0/0/0", overviewStep, 0, 0, height, width);
    // A tile stays on show while its next levels are on their way.
    viewer.details = () => (this.load(), this.inView().filter((tile) => tile.version >= this.version - 1));
  }

  blank(path, step, top, left, bottom, right) {
    return { path, step, top, left, height: Math.ceil((bottom - top) / step), width: Math.ceil((right - left) / step) };
  }

  inView() {
    const { viewer, side, known } = this;
    const { height, width } = viewer.config;
    const [top, left] = viewer.toScene(0, 0).map((edge) => Math.max(edge, 0));
    const [bottom, right] = viewer.toScene(viewer.width, viewer.height).map((edge, i) => Math.min(edge, [height, width][i]));
    const least = Math.ceil(Math.log2(((bottom - top) * (right - left)) / VIEW_PIXELS) / 2);
    const step = 2 ** Math.max(0, least, Math.round(-Math.log2(viewer.view.zoom)));
    const [span, tiles] = [side * step, []];
    for (let row = Math.floor(top / span); step < this.overviewStep && row * span < bottom; row++) {
      for (let column = Math.floor(left / span); column * span < right; column++) {
        const path = `${step}/${row}/${column}`;
        const ends = [Math.min((row + 1) * span, height), Math.min((column + 1) * span, width)];
        const tile = known.get(path) ?? this.blank(path, step, row * span, column * span, ...ends);
        known.delete(path); // To the end, so that the first is the longest unseen.
        known.set(path, tile);
        tiles.push(tile);
      }
    }
    while (known.size > KEPT_TILES) known.delete(known.keys().next().value);
    return tiles;
  }

  // A few at a time, so that a click never waits behind tiles that have left the view. After an edit, all come
  // first as drafts, whose grain bounds the wait however many hints there are.
  load() {
    if (this.paused || this.version === null) return;
    const shown = [this.overview, ...this.inView()];
    const stale = shown.filter((tile) => tile.version !== this.version);
    const wanted = stale.length ? stale : shown.filter((tile) => tile.grain > 1);
    const work = shown.reduce((sum, tile) => sum + tile.height * tile.width, 0) * (this.centres + FIXED_WORK);
    const grain = stale.length ? clamp(Math.ceil(Math.sqrt(work / DRAFT_WORK)), 1, 16) : 1;
    const stage = stale.length ? "stale" : wanted.length ? "draft" : "sharp";
    if (stage !== $("map").dataset.stage) {
      Object.assign($("map"), { ariaBusy: stage !== "sharp" }).dataset.stage = stage;
      if (stage !== "stale") this.viewer.refresh();
    }
    if (!stale.length) this.onFollowed();
    for (const tile of wanted) {
      const room = this.loading.size < (tile.before && stale.length ? 4 : 2);
      if (!room || this.loading.has(tile)) continue;
      this.fetch(tile, tile.before ? grain : 1).catch((error) => ((this.paused = true), refuse(error)));
    }
  }

  async fetch(tile, grain) {
    const { version, viewer } = this;
    const fresh = !tile.before;
    this.loading.add(tile);
    try {
      const levels = new Uint8Array(await (await call(`levels/${grain}/${tile.path}`)).arrayBuffer());
      const dates = ["before", "after"].map((date) => tile[date] ?? picture(`${date}/${tile.path}`));
      const [before, after] = await Promise.all(dates);
      Object.assign(tile, { levels, before, after, version, grain });
    } finally {
      this.loading.delete(tile);
    }
    if (tile === this.overview) viewer.overview = tile;
    if (fresh || tile === this.overview) viewer.redraw(); // The others are drawn together, when all have come.
    this.load();
  }
}

function drawPin(context, [x, y], colour, sign) {
  context.beginPath();
  context.arc(x, y, 9, 0, 2 * Math.PI);
  Object.assign(context, { fillStyle: colour, strokeStyle: "white", lineWidth: 2 });
  context.fill();
  context.stroke();
  Object.assign(context, { fillStyle: "white", font: "bold 13px system-ui", textAlign: "center", textBaseline: "middle" });
  context.fillText(sign, x, y + 1);
}

function points(hint) {
  return hint.type === "Point" ? [[hint.coordinates]] : hint.coordinates.flat(hint.type === "Polygon" ? 0 : 1);
}

function drawHint(context, viewer, hint) {
  const colour = COLOURS[hint.changed ? "changed" : "unchanged"];
  const rings = points(hint).map((ring) => ring.map(([column, row]) => viewer.toScreen(row, column)));
  if (hint.type === "Point") return drawPin(context, rings[0][0], colour, hint.changed ? "+" : "−");
  const outline = new Path2D(rings.map((ring) => `M${ring.join("L")}Z`).join(""));
  for (const [strokeStyle, lineWidth] of [["white", 4], [colour, 2]]) {
    Object.assign(context, { strokeStyle, lineWidth }).stroke(outline);
  }
}

function review(viewer, tiling) {
  const tiles = new Tiles(viewer, tiling);
  let state = { version: -1, hints: [] };
  let [suggestions, suggested] = [[], null];

  const act = (path, content) =>
    call(path, content)
      .then(async (response) => (refuse(null), follow(await response.json())))
      .catch(refuse);
  const mark = ([row, column], changed) => act("mark", { row, column, changed });
  const styled = (element, className) => Object.assign(element, { className });

  function lookAt(row, column) {
    viewer.go(row, column, Math.max(viewer.view.zoom, 2 * viewer.widest, 3));
    viewer.describe(viewer.width / 2, viewer.height / 2);
  }

  function follow(next) {
    if (next.version < state.version) return;
    const edited = next.version > state.version;
    state = next;
    const saving = state.progress !== null;
    const count = `${state.hints.length || "No"} hint${state.hints.length === 1 ? "" : "s"}`;
    const files = saving ? "saving…" : state.saved ? "files up to date" : "save to update files";
    $("status").textContent = `${count}, ${files}`;
    // The slider must show what Save writes, also when another tab has moved it.
    if (document.activeElement !== $("threshold") && viewer.level !== state.level) {
      $("threshold").value = state.level;
      viewer.refresh();
    }
    $("undo").disabled = !state.undoable;
    $("warnings").replaceChildren(
      ...state.warnings.map((text) => styled(Object.assign(document.createElement("p"), { textContent: text }), "warning")),
    );
    $("progress").value = state.progress ?? 1;
    saving ? $("saving").open || $("saving").showModal() : $("saving").close();
    if (saving) setTimeout(() => act("state"), 250);
    if (edited) listHints();
    Object.assign(tiles, { version: state.version, centres: state.centres, paused: saving }).load();
  }

  function listHints() {
    const rows = state.hints.slice(-LISTED_HINTS).reverse().map((hint) => {
      const [column, row] = points(hint)[0][0];
      const name = `${hint.type === "Point" ? "" : "Area "}${Math.floor(row)}, ${Math.floor(column)}`;
      const go = styled(button(name, () => lookAt(row, column)), hint.changed ? "yes" : "no");
      const remove = button("×", () => act("remove", { key: hint.key }));
      return [go, Object.assign(remove, { ariaLabel: `Remove the hint ${name}` })];
    });
    fillList($("hints"), rows);
    viewer.redraw();
  }

  async function suggest() {
    const { version } = state;
    if (version === suggested) return;
    suggested = version;
    const places = await (await call("suggestions")).json();
    if (version !== state.version) return;
    suggestions = places;
    const rows = places.map((place, index) => [
      button(`Show ${index + 1}`, () => lookAt(place[0] + 0.5, place[1] + 0.5)),
      styled(button("Changed", () => mark(place, true)), "yes"),
      styled(button("Unchanged", () => mark(place, false)), "no"),
    ]);
    fillList($("suggestions"), rows);
    viewer.redraw();
  }

  viewer.marks = (context) => {
    suggestions.forEach(([row, column], index) => {
      drawPin(context, viewer.toScreen(row + 0.5, column + 0.5), COLOURS.suggested, index + 1);
    });
    for (const hint of state.hints) drawHint(context, viewer, hint);
  };
  tiles.onFollowed = () => suggest().catch(refuse);
  viewer.onPick = (pixel, event) => mark(pixel, $("say-changed").checked !== event.shiftKey);
  $("threshold").onchange = () => act("threshold", { threshold: viewer.config.thresholds[viewer.level] });
  $("undo").onclick = () => act("undo", {});
  $("save").onclick = () => act("save", {});
  $("refusal").onclick = () => refuse(null);
  onfocus = () => state.progress === null && act("state"); // Another tab may have edited, or an input moved.
  onkeydown = (event) => {
    const key = event.key.toLowerCase();
    const command = event.ctrlKey || event.metaKey;
    if (event.repeat || event.altKey) return;
    if (command && !event.shiftKey && (key === "z" || key === "s")) {
      event.preventDefault();
      act(key === "z" ? "undo" : "save", {});
    } else if (!command && event.target === $("map") && (key === "c" || key === "u")) {
      viewer.aim(true);
      mark(viewer.pixelAt(viewer.width / 2, viewer.height / 2), key === "c");
    }
  };
  act("state");
}
