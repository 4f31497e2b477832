// Check mode: one drawn place at a time at both dates. The map is out of sight, so that it cannot sway an answer.

const CHECK_SIDES = [17, 33, 65, 129, 257, 513]; // In pixels. Odd, so that the place is the middle one.

function checking(bandsOf) {
  let [place, zoom, waiting] = [null, 2, false];
  const percent = (share) => `${(100 * share).toFixed(1)}%`;

  async function send(path, content) {
    if (waiting) return; // A second key would answer a place that is not yet on show.
    $("check").ariaBusy = waiting = true;
    try {
      const { place: next, ...figures } = await (await call(path, content)).json();
      place = next;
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
    $("check-place").textContent = place ? `Row ${place[0]}, column ${place[1]}` : "Every place is answered.";
    for (const button of $("answers").children) button.disabled = !place;
    if (!place) return;
    const side = CHECK_SIDES[zoom];
    const images = await Promise.all(DATES.map((date) => picture(`place/${date}/${side}/${place.join("/")}${bandsOf(date)}`)));
    DATES.forEach((date, i) => Object.assign($(`check-${date}`), { width: side, height: side }).getContext("2d").drawImage(images[i], 0, 0));
    $("check").style.setProperty("--pixel", `${100 / side}%`);
  }

  function tell({ places, cannot_tell: untold, changed_fraction: share, changed_area_km2: area }) {
    const range = (figure, text) => `${text(figure.estimate)} (${text(figure.low)} to ${text(figure.high)})`;
    $("check-count").textContent = `${places} answered${untold ? `, ${untold} cannot tell` : ""}`;
    $("check-share").textContent = share ? range(share, percent) : "No estimate yet";
    $("check-area").textContent = area ? `${range(area, numeral)} km²` : "";
    Object.assign($("interval").style, { left: percent(share?.low ?? 0), right: percent(1 - (share?.high ?? 1)) });
    $("back").disabled = !places && !untold;
  }

  const answer = (changed) => () => place && send("answer", { row: place[0], column: place[1], changed });
  const zoomBy = (steps) => () => ((zoom = clamp(zoom + steps, 0, CHECK_SIDES.length - 1)), show().catch(refuse));
  const actions = [
    ["answer-changed", ["c"], answer(true)],
    ["answer-unchanged", ["u"], answer(false)],
    ["answer-unsure", ["x", "?"], answer(null)],
    ["back", ["backspace"], () => send("take_back", {})],
    ["check-in", ["+", "="], zoomBy(-1)],
    ["check-out", ["-"], zoomBy(1)],
  ];
  for (const [id, , action] of actions) $(id).onclick = action;
  return { start: () => send("ask", {}), show, press: (key) => actions.find(([, keys]) => keys.includes(key))?.[2]() };
}
