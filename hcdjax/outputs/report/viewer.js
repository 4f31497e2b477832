// The map of the report and of the review page: pan, zoom, swipe, the threshold, and the largest regions.
//
// A tile is {top, left, step, height, width, before, after, levels, kinds}: every step-th pixel of a window, as
// two pictures and a byte for each score and kind. A score is above config.thresholds[k] just where its level is above k.

const NO_DATA = 255;
const CHANGE = [255, 45, 85, 255];
const CLOSEST = 48; // Screen pixels for one of the scene's.
const REGIONS = 8;
const $ = (id) => document.getElementById(id);
const clamp = (value, low, high) => Math.min(Math.max(value, low), high);
const numeral = (value) => value.toLocaleString("en", value < 1000 ? { maximumSignificantDigits: 3 } : { maximumFractionDigits: 0 });

async function picture(source) {
  const image = new Image();
  image.src = source;
  await image.decode();
  return image;
}

function button(text, action) {
  return Object.assign(document.createElement("button"), { type: "button", textContent: text, onclick: action });
}

function fillList(list, rows) {
  // Rebuilding a list must not throw a keyboard's user out of it.
  const focused = [...list.querySelectorAll("button")].indexOf(document.activeElement);
  list.replaceChildren();
  for (const row of rows) list.appendChild(document.createElement("li")).append(...row);
  if (focused >= 0) ([...list.querySelectorAll("button")].slice(0, focused + 1).pop() ?? $("map")).focus();
}

class Viewer {
  constructor(config) {
    this.config = config;
    this.canvas = $("map");
    this.overview = null; // The tile of the whole scene.
    this.details = () => []; // Finer tiles for what is in view.
    this.marks = () => {}; // Draws on top.
    this.onPick = () => {}; // Gets the pixel, or null beyond the scene.
    this.shownKind = null; // Painted in full, even where the map leaves it out.
    this.view = { row: config.height / 2, column: config.width / 2, zoom: 0 };
    this.listen();
    new ResizeObserver(() => this.resize()).observe(this.canvas);
    this.resize();
  }

  get level() {
    return $("threshold").valueAsNumber;
  }

  get widest() {
    return Math.min(this.width / this.config.width, this.height / this.config.height);
  }

  toScene(x, y) {
    const { row, column, zoom } = this.view;
    return [row + (this.config.down * (y - this.height / 2)) / zoom, column + (x - this.width / 2) / zoom];
  }

  toScreen(row, column) {
    const { zoom } = this.view;
    return [this.width / 2 + (column - this.view.column) * zoom, this.height / 2 + this.config.down * (row - this.view.row) * zoom];
  }

  pixelAt(x, y) {
    const [row, column] = this.toScene(x, y).map(Math.floor);
    return row >= 0 && column >= 0 && row < this.config.height && column < this.config.width ? [row, column] : null;
  }

  go(row, column, zoom = this.view.zoom) {
    const { height, width } = this.config;
    zoom = clamp(zoom, this.widest, Math.max(CLOSEST, this.widest));
    this.view = { row: clamp(row, 0, height - 0.01), column: clamp(column, 0, width - 0.01), zoom };
    this.redraw();
  }

  fit() {
    this.go(this.config.height / 2, this.config.width / 2, 0);
  }

  show([top, left, bottom, right]) {
    const zoom = 0.7 * Math.min(this.height / (bottom - top), this.width / (right - left));
    this.go((top + bottom) / 2, (left + right) / 2, Math.min(zoom, CLOSEST / 3));
    this.canvas.scrollIntoView({ block: "nearest" });
  }

  zoomBy(factor, x = this.width / 2, y = this.height / 2) {
    const [row, column] = this.toScene(x, y);
    const zoom = clamp(this.view.zoom * factor, this.widest, Math.max(CLOSEST, this.widest));
    this.go(row - (this.config.down * (y - this.height / 2)) / zoom, column - (x - this.width / 2) / zoom, zoom);
  }

  panBy(x, y) {
    this.go(...this.toScene(this.width / 2 + x, this.height / 2 + y));
  }

  resize() {
    if (!this.canvas.clientWidth) return; // It is hidden.
    const whole = !(this.view.zoom > this.widest);
    [this.width, this.height] = [this.canvas.clientWidth, this.canvas.clientHeight];
    this.go(this.view.row, this.view.column, whole ? 0 : this.view.zoom);
  }

  listen() {
    const { canvas } = this;
    const pointers = new Map();
    let travelled = 0;
    canvas.onpointerdown = (event) => {
      if (event.button) return;
      canvas.setPointerCapture(event.pointerId);
      travelled = pointers.size ? Infinity : 0;
      pointers.set(event.pointerId, [event.offsetX, event.offsetY]);
    };
    canvas.onpointermove = ({ pointerId, pointerType, offsetX: x, offsetY: y }) => {
      this.describe(x, y);
      if (!pointers.has(pointerId)) return;
      const [lastX, lastY] = pointers.get(pointerId);
      const other = [...pointers].find(([id]) => id !== pointerId)?.[1];
      const apart = (x, y) => Math.hypot(x - other[0], y - other[1]) || 1;
      pointers.set(pointerId, [x, y]);
      travelled += Math.hypot(x - lastX, y - lastY);
      if (other) this.zoomBy(apart(x, y) / apart(lastX, lastY), ...other);
      else if (travelled > 5 && (pointerType !== "touch" || this.view.zoom > this.widest)) this.panBy(lastX - x, lastY - y);
    };
    canvas.onpointerup = (event) => {
      const pixel = this.pixelAt(event.offsetX, event.offsetY);
      if (pointers.delete(event.pointerId) && travelled <= 5) this.onPick(pixel, event);
    };
    canvas.onpointercancel = (event) => pointers.delete(event.pointerId);
    canvas.onwheel = (event) => {
      if (event.deltaY > 0 && this.view.zoom <= this.widest) return; // Lets the page scroll on.
      event.preventDefault();
      this.zoomBy(2 ** (-event.deltaY / (event.deltaMode ? 10 : 300)), event.offsetX, event.offsetY);
    };
    canvas.onkeydown = (event) => {
      const stride = event.shiftKey ? this.view.zoom : 60;
      const action = {
        ArrowLeft: () => this.panBy(-stride, 0),
        ArrowRight: () => this.panBy(stride, 0),
        ArrowUp: () => this.panBy(0, -stride),
        ArrowDown: () => this.panBy(0, stride),
        "+": () => this.zoomBy(2),
        "=": () => this.zoomBy(2),
        "-": () => this.zoomBy(0.5),
        0: () => this.fit(),
      }[event.key];
      if (!action || event.ctrlKey || event.metaKey || event.altKey) return;
      event.preventDefault();
      this.aim(true);
      action();
      this.describe(this.width / 2, this.height / 2);
    };
    canvas.addEventListener("pointerdown", () => this.aim(false));
    canvas.onfocus = () => this.aim(canvas.matches(":focus-visible"));
    $("zoom-in").onclick = () => this.zoomBy(2);
    $("zoom-out").onclick = () => this.zoomBy(0.5);
    $("fit").onclick = () => this.fit();
    $("swipe").oninput = $("opacity").oninput = $("overlay").onchange = () => this.redraw();
    $("threshold").oninput = () => this.refresh();
    // The score is read by its colours, so it starts opaque.
    $("overlay").oninput = ({ target }) => {
      $("opacity").value = target.value === "score" ? 100 : $("opacity").defaultValue;
      this.shownKind = null;
    };
  }

  aim(shown) {
    $("crosshair").hidden = !shown;
  }

  describe(x, y) {
    const pixel = this.pixelAt(x, y);
    $("place").textContent = pixel ? [`row ${pixel[0]}, column ${pixel[1]}`, ...this.coordinates(...pixel)].join("\n") : "";
  }

  // Of a pixel's middle, as lines of text.
  coordinates(row, column) {
    const { transform, crs, degrees, height, width } = this.config;
    const [y, x, lines] = [row + 0.5, column + 0.5, []];
    if (transform) {
      const [a, b, c, d, e, f] = transform;
      const digits = clamp(Math.ceil(-Math.log10(Math.hypot(a, d) / 2)), 0, 9);
      lines.push(`x ${(a * x + b * y + c).toFixed(digits)}, y ${(d * x + e * y + f).toFixed(digits)} (${crs})`);
    }
    if (degrees) {
      const between = (values, share, get) => {
        const at = share * (values.length - 1);
        return get(values[Math.floor(at)]) * (1 - (at % 1)) + get(values[Math.ceil(at)]) * (at % 1);
      };
      const [lon, lat] = degrees.map((knots) => between(knots, y / height, (line) => between(line, x / width, Number)));
      lines.push(`lat ${lat.toFixed(5)}, lon ${(((lon + 540) % 360) - 180).toFixed(5)}`);
    }
    return lines;
  }

  // After new levels or a new threshold.
  refresh() {
    const threshold = this.config.thresholds[this.level].toFixed(3);
    $("threshold-value").textContent = threshold;
    $("threshold").ariaValueText = threshold;
    if (!this.overview) return;
    let [changed, valid] = [0, 0];
    const { level: cut } = this;
    for (const level of this.overview.levels) {
      valid += level !== NO_DATA;
      changed += level !== NO_DATA && level > cut;
    }
    $("area").textContent = `${this.area(changed)} (${((100 * changed) / (valid || 1)).toFixed(1)}%)`;
    const regions = this.regions().map(({ count, box }) => [button(this.area(count), () => this.show(box))]);
    fillList($("regions"), regions);
    this.redraw();
  }

  // Of so many of the overview's pixels.
  area(count) {
    const { step } = this.overview;
    const [pixels, metres] = [count * step ** 2, count * step ** 2 * this.config.pixelArea];
    const [size, unit] = !metres ? [pixels, "px"] : metres < 1e4 ? [metres, "m²"] : [metres / 1e6, "km²"];
    return `${step > 1 ? "≈ " : ""}${numeral(size)} ${unit}`;
  }

  regions() {
    const { levels, width, step } = this.overview;
    const { level: cut } = this;
    const open = levels.map((level) => level !== NO_DATA && level > cut);
    const found = [];
    for (let seed = open.indexOf(1); seed >= 0; seed = open.indexOf(1, seed)) {
      let [count, top, left, bottom, right] = [0, Infinity, Infinity, 0, 0];
      const waiting = [];
      const reach = (index) => open[index] && (open[index] = 0, waiting.push(index));
      for (reach(seed); waiting.length; count++) {
        const index = waiting.pop();
        const column = index % width;
        const row = (index - column) / width;
        top = Math.min(top, row), bottom = Math.max(bottom, row + 1);
        left = Math.min(left, column), right = Math.max(right, column + 1);
        reach(index - width), reach(index + width);
        if (column > 0) reach(index - 1);
        if (column < width - 1) reach(index + 1);
      }
      found.push({ count, box: [top, left, bottom, right].map((edge) => edge * step) });
    }
    return found.sort((a, b) => b.count - a.count).slice(0, REGIONS);
  }

  redraw() {
    this.frame ??= requestAnimationFrame(() => {
      this.frame = null;
      this.draw();
    });
  }

  draw() {
    const { canvas, config } = this;
    const density = devicePixelRatio;
    [canvas.width, canvas.height] = [Math.round(this.width * density), Math.round(this.height * density)];
    if (!this.overview || !this.width) return;
    const context = canvas.getContext("2d");
    const overlay = $("overlay").querySelector(":checked").value;
    const split = Math.round((canvas.width * $("swipe").value) / 100);
    // On whole pixels of the screen, so that no seam shows between tiles.
    const box = (top, left, height, width) => {
      const corners = [...this.toScreen(top, left), ...this.toScreen(top + height, left + width)];
      const [x, y, right, bottom] = corners.map((each) => Math.round(each * density));
      return [x, y * config.down, right - x, (bottom - y) * config.down];
    };
    const within = (area, paint) => {
      context.save();
      context.beginPath();
      context.rect(...area);
      context.clip();
      paint();
      context.restore();
    };
    context.scale(1, config.down);
    within(box(0, 0, config.height, config.width), () => {
      for (const tile of [this.overview, ...this.details()]) {
        const at = box(tile.top, tile.left, tile.height * tile.step, tile.width * tile.step);
        context.imageSmoothingEnabled = this.view.zoom * tile.step < 2;
        context.clearRect(...at);
        context.drawImage(tile.after, ...at);
        within([0, 0, split, canvas.height * config.down], () => context.drawImage(tile.before, ...at));
        context.globalAlpha = $("opacity").value / 100;
        if (overlay !== "none") context.drawImage(this.painted(tile, overlay), ...at);
        context.globalAlpha = 1;
      }
    });
    context.scale(density, density * config.down);
    this.marks(context);
    $("stage").style.setProperty("--split", `${$("swipe").value}%`);
    for (const key of document.querySelectorAll("[data-overlay]")) key.hidden = key.dataset.overlay !== overlay;
    this.drawScale($("scale"), this.view.zoom);
  }

  painted(tile, overlay) {
    const { level: cut } = this;
    const style = overlay === "score" ? overlay : [overlay, cut, this.shownKind].join();
    if (tile.paint?.style !== style || tile.paint.levels !== tile.levels) {
      const palette = new Uint8Array(4 * 256);
      this.config.colours.forEach((colour, level) => {
        if (overlay === "score" || level > cut) palette.set(overlay === "score" ? colour : CHANGE, 4 * level);
      });
      const [colours, data] = [new Uint32Array(palette.buffer), new ImageData(tile.width, tile.height)];
      const [{ levels }, pixels] = [tile, new Uint32Array(data.data.buffer)];
      for (let index = 0; index < levels.length; index++) pixels[index] = colours[levels[index]];
      const ofKinds = new Uint32Array(Uint8Array.from(this.config.kindColours.flat()).buffer);
      for (let index = 0; overlay === "kinds" && index < levels.length; index++) {
        if (pixels[index] || tile.kinds[index] === this.shownKind) pixels[index] = ofKinds[tile.kinds[index]];
      }
      const canvas = tile.paint?.canvas ?? new OffscreenCanvas(tile.width, tile.height);
      canvas.getContext("2d").putImageData(data, 0, 0);
      tile.paint = { style, levels: tile.levels, canvas };
    }
    return tile.paint.canvas;
  }

  // For a picture with so many of the screen's pixels for one of the scene's.
  drawScale(bar, zoom) {
    const { pixelWidth } = this.config;
    const each = (pixelWidth ?? 1) / zoom; // For a pixel of the screen.
    const power = 10 ** Math.floor(Math.log10(120 * each));
    const length = power * ([5, 2].find((factor) => factor * power <= 120 * each) ?? 1);
    const [size, unit] = !pixelWidth ? [length, "px"] : length < 1000 ? [length, "m"] : [length / 1000, "km"];
    bar.style.width = `${length / each}px`;
    bar.textContent = `${numeral(size)} ${unit}`;
  }
}
