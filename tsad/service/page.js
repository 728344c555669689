// Keeps the page fresh, says so when it cannot, and posts what a button records.
const REFRESH_MS = 10000;
const TIMEOUT_MS = 30000;
const here = location.origin + location.pathname; // without any password in the address, which fetch refuses
const live = document.getElementById("live");
const notice = document.getElementById("status");
let freshAt = new Date();

function say(text) {
  notice.textContent = text;
  notice.hidden = !text;
}

async function ask(route, options) {
  const answer = await fetch(new URL(route, here), { ...options, signal: AbortSignal.timeout(TIMEOUT_MS) });
  if (!answer.ok) throw new Error((await answer.json()).detail);
  return answer.text();
}

async function refresh() {
  try {
    const fresh = new DOMParser().parseFromString(await ask(""), "text/html").getElementById("live");
    if (fresh.innerHTML !== live.innerHTML) live.replaceChildren(...fresh.childNodes);
    if (live.classList.contains("stale")) say("");
    live.classList.remove("stale");
    freshAt = new Date();
  } catch {
    live.classList.add("stale");
    say(`The service does not answer. This is how things stood at ${freshAt.toLocaleString()}.`);
  }
}

live.addEventListener("click", async ({ target }) => {
  if (!target.matches("button")) return;
  const { series, channel } = target.parentElement.dataset;
  const what = `${[channel, series].filter(Boolean).join(" of ") || "the asset"} as ${target.value}`;
  if (!confirm(`Record ${what}?`)) return;
  try {
    await ask("repairs", { method: "POST", body: JSON.stringify({ series, channel, action: target.value }) });
    await refresh();
    say(`Recorded ${what}, at ${new Date().toLocaleString()}.`);
  } catch (error) {
    say(`Could not record ${what}: ${error.message}`);
  }
});

setInterval(refresh, REFRESH_MS);
