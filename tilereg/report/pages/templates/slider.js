for (const slider of document.querySelectorAll(".slider")) {
  const range = slider.querySelector("input");
  const choice = slider.querySelector("select");
  const update = () => {
    slider.style.setProperty("--split", range.value + "%");
    const [left, right] = choice.value.split(" ");
    for (const layer of slider.querySelectorAll("[data-layer]")) {
      const name = layer.dataset.layer;
      layer.className = name === left ? "left" : name === right ? "right" : "";
    }
  };
  slider.addEventListener("input", update);
  slider.addEventListener("change", update);
  update();
}
// Paper cannot be clicked open.
addEventListener("beforeprint", () => document.querySelectorAll("details").forEach((part) => (part.open = true)));
