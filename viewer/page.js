// What viser has no Python interface for. `page.py` sends this once, and then calls `overlay`.
document.title = "neural-radiosity";

// On a busy machine viser shrinks its canvas, and pictures would be saved at that size.
const address = new URL(location);
if (!address.searchParams.has("fixedDpr")) {
  address.searchParams.set("fixedDpr", devicePixelRatio);
  location.replace(address);
}

window.overlay = (captions, aspect) => {
  document.getElementById("overlay")?.remove();
  const layer = document.body.appendChild(document.createElement("div"));
  layer.id = "overlay";
  layer.style = "position: fixed; inset: 0; pointer-events: none; font: 14px sans-serif";
  const add = (style, text) =>
    Object.assign(layer.appendChild(document.createElement("div")), { style, textContent: text });
  captions.forEach((text, index) =>
    add(`position: absolute; bottom: 12px; ${index ? "left" : "right"}: calc(50% + 8px);
         padding: 2px 8px; color: white; background: #000a`, text));
  if (aspect)
    add(`position: absolute; inset: 0; margin: auto; box-sizing: border-box;
         width: min(100vw, ${100 * aspect}vh); height: min(100vh, ${100 / aspect}vw);
         border: 1px dashed white; box-shadow: 0 0 0 100vmax #0007`, "").id = "frame";
};

// The panel has the note too, but in a low window that is out of sight.
window.showNote = (text) => {
  document.getElementById("note")?.remove();
  if (!text) return;
  const note = document.body.appendChild(document.createElement("div"));
  note.id = "note";
  note.textContent = text;
  note.style = `position: fixed; top: 12px; left: 12px; max-width: 50vw; padding: 6px 12px;
                color: white; background: #000c; font: 14px sans-serif; pointer-events: none`;
  setTimeout(() => note.remove(), 8000);
};

// viser's camera listens on the document, so a slider's arrow keys must stop short of that.
document.body.addEventListener("keydown", (event) => {
  if (event.code.startsWith("Arrow") && event.target.closest("[role=slider]"))
    event.stopPropagation();
});

// A menu or a checkbox keeps the focus after use, and would swallow the keys for flying.
document.addEventListener("keydown", (event) => {
  const control = event.target.closest?.("input[aria-haspopup=listbox], input[type=checkbox]");
  if (control && /^Key[WASDQE]$/.test(event.code) && !event.ctrlKey && !event.metaKey) {
    event.preventDefault();
    control.blur();
    document.body.dispatchEvent(new KeyboardEvent("keydown", event));
  }
}, true);
