// The review page: fetches the tiles in view, and sends each edit to the server at once.

const VIEW_PIXELS = 2 ** 20; // At most, of the tiles' own, which bounds the work of a click on any screen.
const DRAFT_WORK = 8e6; // In pixels times the hints that are weighed for each,
const FIXED_WORK = 12; // of which so many stand for the rest of a pixel's cost.
const KEPT_TILES = 150;
const LISTED_HINTS = 50;
const PIN = 10; // Its radius on the screen.
const DATES = ["before", "after"];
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

// The query for a date's pictures: none for the report's colours.
function bandsOf(date) {
  const selects = [...($(`bands-${date}`)?.querySelectorAll("select") ?? [])];
  if (selects.every((select) => select.selectedOptions[0].defaultSelected)) return "";
  return `?${selects.map((select) => `band=${select.selectedIndex}`).join("&")}`;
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
    const bands = DATES.map(bandsOf).join();
    const stale = shown.filter((tile) => tile.version !== this.version || tile.bands !== bands);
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
    const bands = DATES.map(bandsOf).join();
    const fresh = tile.bands !== bands;
    this.loading.add(tile);
    try {
      const levels = new Uint8Array(await (await call(`levels/${grain}/${tile.path}`)).arrayBuffer());
      const dates = DATES.map((date) => (fresh ? picture(`${date}/${tile.path}${bandsOf(date)}`) : tile[date]));
      const [before, after] = await Promise.all(dates);
      Object.assign(tile, { levels, before, after, version, grain, bands });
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
  context.arc(x, y, PIN - 1, 0, 2 * Math.PI);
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
  let [suggestions, suggested, poll] = [[], null, null];
  let corners = null; // Of the area that is being drawn.
  const [check, dismissed] = [checking(bandsOf), new Set()];
  const inCheck = () => $("mode").querySelector(":checked").value === "check";

  const act = (path, content) =>
    call(path, content)
      .then(async (response) => (content && refuse(null), follow(await response.json())))
      .catch((error) => (refuse(error), showSwitches()));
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
    showSwitches();
    $("undo").disabled = !state.undoable;
    $("redo").disabled = !state.redoable;
    listWarnings();
    $("preparing").hidden = state.prepared === 1;
    $("preparing").querySelector("progress").value = state.prepared;
    $("progress").value = state.progress ?? 1;
    saving ? $("saving").open || $("saving").showModal() : $("saving").close();
    clearTimeout(poll);
    if (saving || state.prepared < 1) poll = setTimeout(() => act("state"), saving ? 250 : 1000);
    if (edited) listHints();
    Object.assign(tiles, { version: state.version, centres: state.centres, paused: saving }).load();
  }

  // The controls must show what Save writes, also after an undo or an edit elsewhere, but not while they are moved.
  function showSwitches() {
    if (!state.kinds) return;
    if (!$("threshold").dataset.moving && viewer.level !== state.level) {
      $("threshold").value = state.level;
      viewer.refresh();
    }
    if (!$("min-area").dataset.moving) $("min-area").value = state.min_area ?? "";
    for (const box of document.querySelectorAll("#kinds input")) box.checked = state.kinds.includes(Number(box.value));
  }

  function listWarnings() {
    const shown = state.warnings.filter((text) => !dismissed.has(text));
    if (shown.join() === $("warnings").dataset.shown) return;
    $("warnings").dataset.shown = shown.join();
    const banners = shown.map((text) => {
      const banner = styled(document.createElement("p"), "warning");
      banner.append(text, Object.assign(button("×", () => (dismissed.add(text), listWarnings())), { ariaLabel: "Dismiss" }));
      return banner;
    });
    $("warnings").replaceChildren(...banners);
  }

  function setCorners(next) {
    corners = next;
    $("draw").ariaPressed = corners !== null;
    $("advice").textContent = corners
      ? "Click its corners, and then the first again or Enter. Escape cancels."
      : "Ground that looks the same will follow.";
    viewer.redraw();
  }

  function closeArea() {
    if (corners.length > 2) act("outline", { corners, changed: $("say-changed").checked });
    setCorners(null);
  }

  function pick(pixel, event) {
    const under = (row, column) => {
      const [x, y] = viewer.toScreen(row, column);
      return Math.hypot(x - event.offsetX, y - event.offsetY) <= PIN;
    };
    if (corners?.length > 2 && under(...corners[0])) return closeArea();
    if (corners) return setCorners([...corners, viewer.toScene(event.offsetX, event.offsetY)]);
    // The opposite answer on a pin turns that pin, though it covers many pixels.
    const changed = $("say-changed").checked !== event.shiftKey;
    const pins = state.hints.filter((hint) => hint.type === "Point" && hint.changed !== changed);
    const turned = pins.map((hint) => hint.coordinates.toReversed()).findLast((place) => under(...place));
    mark(turned?.map(Math.floor) ?? pixel, changed);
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
    if (!corners?.length) return;
    const [changed, ring] = [$("say-changed").checked, corners.map((corner) => corner.toReversed())];
    drawHint(context, viewer, { type: "Polygon", coordinates: [ring], changed });
    drawPin(context, viewer.toScreen(...corners[0]), COLOURS[changed ? "changed" : "unchanged"], "✓");
  };
  tiles.onFollowed = () => suggest().catch(refuse);
  viewer.onPick = pick;
  for (const [id, send] of [
    ["threshold", () => act("threshold", { threshold: viewer.config.thresholds[viewer.level] })],
    ["min-area", () => act("min_area", { min_area: $("min-area").valueAsNumber || null })],
  ]) {
    $(id).addEventListener("input", () => ($(id).dataset.moving = "yes"));
    $(id).onchange = () => (delete $(id).dataset.moving, send());
  }
  for (const box of document.querySelectorAll("#kinds input")) {
    box.onchange = () => act("kind", { kind: Number(box.value), on: box.checked });
  }
  for (const show of document.querySelectorAll("#kinds button")) {
    const places = JSON.parse(show.dataset.places);
    show.onclick = () => (lookAt(...places[0]), places.push(places.shift()));
  }
  for (const select of document.querySelectorAll("select")) {
    select.onchange = () => (inCheck() ? (check.show().catch(refuse), $("check").focus()) : tiles.load());
  }
  $("mode").onchange = () => (inCheck() ? (check.start(), $("check").focus()) : (viewer.redraw(), act("state")));
  $("check").addEventListener("answered", () => act("state"));
  $("draw").onclick = () => (corners ? closeArea() : (setCorners([]), $("map").focus()));
  $("undo").onclick = () => act("undo", {});
  $("redo").onclick = () => act("redo", {});
  $("save").onclick = () => act("save", {});
  $("refusal").onclick = () => refuse(null);
  onfocus = () => state.progress === null && act("state"); // Another tab may have edited, or an input moved.
  onkeydown = (event) => {
    const key = event.key.toLowerCase();
    const command = event.ctrlKey || event.metaKey;
    if (event.repeat || event.altKey) return;
    const edit = command && !inCheck() && { z: event.shiftKey ? "redo" : "undo", y: "redo" }[key];
    if (edit || (command && key === "s")) {
      event.preventDefault();
      act(edit || "save", {});
    } else if (inCheck()) {
      if (!command && event.target.tagName !== "SELECT" && !$("saving").open) check.press(key);
    } else if (corners && (key === "enter" || key === "escape")) {
      event.preventDefault();
      key === "enter" ? closeArea() : setCorners(null);
    } else if (!command && event.target === $("map") && (key === "c" || key === "u")) {
      viewer.aim(true);
      mark(viewer.pixelAt(viewer.width / 2, viewer.height / 2), key === "c");
    }
  };
  setCorners(null);
  act("state");
}
