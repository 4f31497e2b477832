// The review page: fetches the tiles in view, and sends each edit to the server at once.

const VIEW_PIXELS = 2 ** 20; // At most, of the tiles' own, which bounds the work of a click on any screen.
const DRAFT_WORK = 8e6; // In pixels times the hints that are weighed for each,
const FIXED_WORK = 12; // of which so many stand for the rest of a pixel's cost.
const KEPT_TILES = 150;
const DOUBLE_CLICK_MS = 500;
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

const bytes = async (path) => new Uint8Array(await (await call(path)).arrayBuffer());

// The second click of a double click would fall on whatever has taken the first one's place.
const once = (action) => (event) => event.detail > 1 || action();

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
    if (this.paused || this.version === null || !this.viewer.width) return;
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
      const levels = await bytes(`levels/${grain}/${tile.path}`);
      const dates = DATES.map((date) => (fresh ? picture(`${date}/${tile.path}${bandsOf(date)}`) : tile[date]));
      const [kinds, before, after] = await Promise.all([tile.kinds ?? bytes(`kinds/${tile.path}`), ...dates]);
      Object.assign(tile, { levels, kinds, before, after, version, grain, bands });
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

// The mode, the bands and the opacity outlast a reload and a restart. The page comes in its mode already.
function keepView({ bands, opacity }) {
  const selects = [...document.querySelectorAll("select")];
  selects.forEach((select, i) => select.options[bands[i]] && (select.selectedIndex = bands[i]));
  if (opacity !== null) $("opacity").value = $("opacity").defaultValue = opacity;
  const store = () => {
    const view = { mode: $("mode").querySelector(":checked").value, bands: selects.map((select) => select.selectedIndex) };
    call("view", { ...view, opacity: Number($("opacity").defaultValue) }).catch(refuse);
  };
  $("opacity").addEventListener("change", () => ($("opacity").defaultValue = $("opacity").value));
  for (const control of [$("mode"), $("opacity"), ...selects]) control.addEventListener("change", store);
}

function review(viewer, tiling, view) {
  const tiles = new Tiles(viewer, tiling);
  let state = { version: -1, hints: [] };
  let [suggestions, suggested, poll] = [[], null, null];
  let corners = null; // Of the area that is being drawn.
  let closing = null; // When and where a click closed the last one.
  let pointed = null; // The place that Show went to.
  let queue = Promise.resolve();
  let nudges = 0; // Arrow keys in a row on the threshold, which are one edit.
  const [check, dismissed] = [checking(viewer), new Set()];
  const inCheck = () => $("mode").querySelector(":checked").value === "check";

  // One at a time, so that they are stored in the order in which they were made. Tells whether it succeeded.
  const act = (path, content) =>
    (queue = queue
      .then(() => call(path, content))
      .then(async (response) => (content && refuse(null), follow(await response.json()), true))
      .catch((error) => (refuse(error), showSwitches(), false)));
  const mark = ([row, column], changed) => act("mark", { row, column, changed });
  const undo = () => (corners ? setCorners(corners.length ? corners.slice(0, -1) : null) : act("undo", {}));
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
    const files = saving ? "saving…" : state.saved && !$("min-area").dataset.moving ? "files up to date" : "save to update files";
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
      ? "Click its corners, or press Space for one in the middle. A double click or Enter closes it, Backspace takes a corner back, and Escape cancels."
      : "Ground that looks the same will follow.";
    viewer.redraw();
  }

  function closeArea() {
    if (corners.length > 2) act("outline", { corners, changed: $("say-changed").checked });
    setCorners(null);
  }

  function sendMinArea() {
    const field = $("min-area");
    if (!field.dataset.moving) return true;
    delete field.dataset.moving;
    return act("min_area", { min_area: field.validity.badInput ? "what was typed" : field.valueAsNumber || null });
  }

  async function save() {
    if (!(await sendMinArea())) return;
    dismissed.delete(state.failure);
    act("save", {});
  }

  function pick(pixel, event) {
    const under = (row, column) => {
      const [x, y] = viewer.toScreen(row, column);
      return Math.hypot(x - event.offsetX, y - event.offsetY) <= PIN;
    };
    if (corners?.length > 2 && under(...corners[0])) return (closing = [performance.now(), corners[0]]), closeArea();
    if (corners?.length && under(...corners.at(-1))) return corners.length > 2 && closeArea(); // As on a double click.
    if (corners) return setCorners([...corners, viewer.toScene(event.offsetX, event.offsetY)]);
    if (!pixel || (closing && performance.now() < closing[0] + DOUBLE_CLICK_MS && under(...closing[1]))) return;
    // The opposite answer on a pin turns that pin, though it covers many pixels.
    const changed = $("say-changed").checked !== event.shiftKey;
    const pins = state.hints.filter((hint) => hint.type === "Point" && hint.changed !== changed);
    const turned = pins.map((hint) => hint.coordinates.toReversed()).findLast((place) => under(...place));
    mark(turned?.map(Math.floor) ?? pixel, changed);
  }

  function listHints() {
    const rows = state.hints.toReversed().map((hint) => {
      const [column, row] = points(hint)[0][0];
      const name = `${hint.type === "Point" ? "" : "Area "}${Math.floor(row)}, ${Math.floor(column)}`;
      const go = styled(button(name, () => lookAt(row, column)), hint.changed ? "yes" : "no");
      const remove = button("×", once(() => act("remove", { key: hint.key })));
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
      styled(button("Changed", once(() => mark(place, true))), "yes"),
      styled(button("Unchanged", once(() => mark(place, false))), "no"),
    ]);
    fillList($("suggestions"), rows);
    viewer.redraw();
  }

  viewer.marks = (context) => {
    suggestions.forEach(([row, column], index) => {
      drawPin(context, viewer.toScreen(row + 0.5, column + 0.5), COLOURS.suggested, index + 1);
    });
    for (const hint of state.hints) drawHint(context, viewer, hint);
    if (pointed && viewer.shownKind) drawPin(context, viewer.toScreen(...pointed), "#1c2127", viewer.shownKind);
    if (!corners?.length) return;
    const [changed, ring] = [$("say-changed").checked, corners.map((corner) => corner.toReversed())];
    drawHint(context, viewer, { type: "Polygon", coordinates: [ring], changed });
    drawPin(context, viewer.toScreen(...corners[0]), COLOURS[changed ? "changed" : "unchanged"], "✓");
  };
  tiles.onFollowed = () => suggest().catch(refuse);
  viewer.onPick = pick;
  for (const id of ["threshold", "min-area"]) $(id).addEventListener("input", () => ($(id).dataset.moving = "yes"));
  $("min-area").addEventListener("input", () => follow(state));
  $("min-area").onchange = sendMinArea;
  $("threshold").onblur = $("threshold").onpointerdown = () => (nudges = 0);
  $("threshold").onkeydown = ({ key }) => /^(Arrow|Page)/.test(key) && nudges++;
  $("threshold").onchange = async () => {
    const { level } = viewer;
    await act(nudges > 1 ? "nudge" : "threshold", { threshold: viewer.config.thresholds[level] });
    if (level === viewer.level) delete $("threshold").dataset.moving, showSwitches();
  };
  for (const box of document.querySelectorAll("#kinds input")) {
    box.onchange = () => ((viewer.shownKind = null), act("kind", { kind: Number(box.value), on: box.checked }));
  }
  for (const show of document.querySelectorAll("#kinds button")) {
    const places = JSON.parse(show.dataset.places);
    show.onclick = () => {
      $("overlay").querySelector("[value=kinds]").checked = true;
      [viewer.shownKind, pointed] = [Number(show.value), places[0].map((each) => each + 0.5)];
      lookAt(...pointed);
      places.push(places.shift());
    };
  }
  for (const select of document.querySelectorAll("select")) {
    select.onchange = () => (inCheck() ? (check.show(), $("check").focus()) : tiles.load());
  }
  $("mode").onchange = () => (inCheck() ? check.start() : (viewer.resize(), act("state")));
  $("check").addEventListener("answered", () => act("state"));
  $("draw").onclick = () => (corners ? closeArea() : (setCorners([]), $("map").focus()));
  $("undo").onclick = undo;
  $("redo").onclick = () => act("redo", {});
  $("save").onclick = save;
  $("refusal").onclick = () => refuse(null);
  onfocus = () => state.progress === null && (inCheck() ? check.refresh() : act("state")); // Another tab may have edited, or an input moved.
  onkeydown = (event) => {
    const key = event.key.toLowerCase();
    const command = event.ctrlKey || event.metaKey;
    if (event.repeat || event.altKey) return;
    const edit = command && !inCheck() && { z: event.shiftKey ? "redo" : "undo", y: "redo" }[key];
    if (edit || (command && key === "s")) {
      event.preventDefault();
      nudges = 0;
      edit === "undo" ? undo() : edit ? act(edit, {}) : save();
    } else if (inCheck()) {
      if (!command && event.target.tagName !== "SELECT" && !$("saving").open) check.press(key);
    } else if (corners && (key === "enter" || key === "escape")) {
      event.preventDefault();
      key === "enter" ? closeArea() : setCorners(null);
    } else if (corners && event.target === $("map") && [" ", "c", "u", "backspace"].includes(key) && !command) {
      event.preventDefault();
      viewer.aim(true);
      key === "backspace" ? undo() : setCorners([...corners, viewer.toScene(viewer.width / 2, viewer.height / 2)]);
    } else if (!command && event.target === $("map") && (key === "c" || key === "u")) {
      viewer.aim(true);
      mark(viewer.pixelAt(viewer.width / 2, viewer.height / 2), key === "c");
    }
  };
  keepView(view);
  setCorners(null);
  act("state");
  if (inCheck()) check.start();
}
