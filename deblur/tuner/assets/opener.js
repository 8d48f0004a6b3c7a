// Send a dropped or chosen file to the server, which reloads the page once it has opened it.
(() => {
  function say(text, isError = false) {
    const note = document.querySelector(".upload");
    note.textContent = text;
    note.classList.toggle("error", isError);
  }

  async function send(file, kind) {
    say(`Opening ${file.name}…`);
    const query = new URLSearchParams({ name: file.name, kind });
    try {
      const reply = await fetch(`upload?${query}`, { method: "PUT", body: file });
      if (!reply.ok) say(await reply.text(), true);
    } catch {
      say(`Cannot open ${file.name}: it is too large or no file, or deblur tune has stopped.`, true);
    }
  }

  window.deblurChoose = (kind) => {
    const input = Object.assign(document.createElement("input"), { type: "file" });
    input.onchange = () => input.files.length && send(input.files[0], kind);
    input.click();
  };

  const hover = (isOver) => document.body.classList.toggle("dropping", isOver);
  addEventListener("dragover", (event) => {
    if (!event.dataTransfer.types.includes("Files")) return;
    event.preventDefault();
    hover(true);
  });
  addEventListener("dragleave", (event) => event.relatedTarget || hover(false));
  addEventListener("drop", (event) => {
    const { files } = event.dataTransfer;
    hover(false);
    if (!files.length) return;
    event.preventDefault();
    if (files.length > 1) say("Drop one image at a time.", true);
    else send(files[0], "image");
  });
  addEventListener("click", (event) => event.target.matches(".upload") && say(""));
  addEventListener("keydown", (event) => event.key === "Escape" && say(""));
})();
