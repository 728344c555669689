// The tables of events: folding those that are alike, and the reader's marks, which make the feedback file.
"use strict";

function unfold(group, isOpen) {
  for (const row of document.querySelectorAll(`tr[data-group="${group}"]`)) {
    row.hidden = row.classList.contains("alike") && !isOpen;
    row.querySelector(".fold")?.setAttribute("aria-expanded", isOpen);
  }
}

for (const button of document.querySelectorAll(".fold")) {
  button.onclick = () => unfold(button.closest("tr").dataset.group, button.getAttribute("aria-expanded") === "false");
}

if (document.getElementById("download")) collectFeedback(DATA.feedback);

function collectFeedback({ header, periods }) {
  const download = document.getElementById("download");
  const cells = [...document.querySelectorAll("[data-marks]")];
  const periodsOf = (cell) => cell.dataset.marks.split(" ").map((index) => periods[index]);
  const key = `tsad feedback ${location.pathname} ${document.title}`;
  const verdicts = new Map(stored(() => JSON.parse(localStorage.getItem(key))));
  const marked = () => periods.filter((period) => verdicts.has(period));

  // A browser may deny a file its storage. Marks then last until the page is closed.
  function stored(use) {
    try {
      return use();
    } catch {
      return null;
    }
  }

  function isPressed(cell, button) {
    return periodsOf(cell).every((period) => verdicts.get(period) === button.value);
  }

  function mark(cell, button) {
    const takesBack = isPressed(cell, button);
    for (const period of periodsOf(cell)) {
      if (takesBack) verdicts.delete(period);
      else verdicts.set(period, button.value);
    }
    stored(() => localStorage.setItem(key, JSON.stringify([...verdicts])));
    refresh();
  }

  function refresh() {
    for (const cell of cells) {
      for (const button of cell.children) button.setAttribute("aria-pressed", isPressed(cell, button));
    }
    download.disabled = !marked().length;
    document.getElementById("marked").textContent = `${marked().length} of ${periods.length} marked.`;
  }

  download.onclick = () => {
    const lines = [header, ...marked().map((period) => `${period},${verdicts.get(period)}`), ""];
    const href = URL.createObjectURL(new Blob([lines.join("\n")], { type: "text/csv" }));
    element("a", { href, download: "feedback.csv" }).click();
  };
  for (const cell of cells) {
    for (const button of cell.children) button.onclick = () => mark(cell, button);
  }
  refresh();
}
