// Check mode: one drawn place at a time at both dates. The map is out of sight, so that it cannot sway an answer.

const CHECK_SIDES = [17, 33, 65, 129, 257, 513]; // In pixels. Odd, so that the place is the middle one.

function checking(viewer) {
  let [place, zoom] = [null, 2];
  let [waiting, seen] = [false, false]; // A place can be answered only once its pictures are on show.
  let revisited = null; // While "cannot tell" is looked at again: the places that have had their turn.
  const percent = (share) => `${(100 * share).toFixed(1)}%`;

  async function send(path, content) {
    if (waiting) return;
    $("check").ariaBusy = waiting = true;
    try {
      const { place: next, untold, ...figures } = await (await call(path, content)).json();
      const again = revisited && path !== "take_back" && untold.find((each) => !revisited.has(each.join()));
      [place, seen] = [again || next, false];
      again ? revisited.add(again.join()) : (revisited = null);
      Object.assign($("revisit"), { hidden: !untold.length, ariaPressed: Boolean(again) });
      refuse(null);
      tell(figures);
      $("check").dispatchEvent(new Event("answered"));
      await show();
    } catch (error) {
      refuse(error);
    } finally {
      $("check").ariaBusy = waiting = false;
    }
  }

  async function show() {
    const [wanted, side] = [place, CHECK_SIDES[zoom]];
    const load = (date) => picture(`place/${date}/${side}/${wanted.join("/")}${bandsOf(date)}`);
    const images = wanted && (await Promise.all(DATES.map(load)).catch(() => null));
    if (wanted !== place || side !== CHECK_SIDES[zoom]) return;
    DATES.forEach((date, i) => {
      const context = Object.assign($(`check-${date}`), { width: side, height: side }).getContext("2d");
      if (images) context.drawImage(images[i], 0, 0);
    });
    seen = Boolean(images);
    for (const button of $("answers").children) button.disabled = !seen;
    $("check-again").hidden = seen || !place;
    if (place && !seen) refuse(new Error("The pictures of this place did not load, so it cannot be answered yet."));
    const lines = place ? [`Row ${place[0]}, column ${place[1]}`, ...viewer.coordinates(...place).slice(-1)] : ["Every place is answered."];
    $("check-place").textContent = lines.join("; ");
    $("check").style.setProperty("--pixel", `${100 / side}%`);
    drawScale();
  }

  function drawScale() {
    const { clientWidth, width } = $("check-before");
    if (clientWidth) viewer.drawScale($("check-scale"), clientWidth / width);
  }

  function tell({ places, cannot_tell: untold, changed_fraction: share, changed_area_km2: area, undoable }) {
    const range = (figure, text) => `${text(figure.estimate)} (${text(figure.low)} to ${text(figure.high)})`;
    $("check-count").textContent = `${places} answered${untold ? `, ${untold} cannot tell` : ""}`;
    $("check-share").textContent = share ? range(share, percent) : "No estimate yet";
    $("check-area").textContent = area ? `${range(area, numeral)} km²` : "";
    Object.assign($("interval").style, { left: percent(share?.low ?? 0), right: percent(1 - (share?.high ?? 1)) });
    $("back").disabled = !undoable;
  }

  const answer = (changed) => () => seen && send("answer", { row: place[0], column: place[1], changed });
  const zoomBy = (steps) => () => ((zoom = clamp(zoom + steps, 0, CHECK_SIDES.length - 1)), show());
  const actions = [
    ["answer-changed", ["c"], answer(true)],
    ["answer-unchanged", ["u"], answer(false)],
    ["answer-unsure", ["x", "?"], answer(null)],
    ["back", ["backspace"], () => send("take_back", {})],
    ["revisit", [], () => ((revisited = revisited ? null : new Set()), send("ask", {}))],
    ["check-again", [], () => (refuse(null), show())],
    ["check-in", ["+", "="], zoomBy(-1)],
    ["check-out", ["-"], zoomBy(1)],
  ];
  for (const [id, , action] of actions) $(id).onclick = /^(answer|back)/.test(id) ? once(action) : action;
  new ResizeObserver(drawScale).observe($("check-before"));
  const start = () => (send("ask", {}), $("check").focus());
  return { start, refresh: () => revisited || send("ask", {}), show, press: (key) => actions.find(([, keys]) => keys.includes(key))?.[2]() };
}
