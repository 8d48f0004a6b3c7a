// Send a dropped or chosen file to the server, which may ask what to do with it.
(() => {
  function say(text, isError = false) {
    const note = document.querySelector(".upload");
    note.textContent = text;
    note.classList.toggle("error", isError);
  }

  function made(tag, className, textContent) {
    return Object.assign(document.createElement(tag), { className, textContent });
  }

  // Cancel comes first and has the focus, so that a stray Enter discards nothing.
  function ask(file, { question, answers }) {
    document.querySelector("dialog")?.remove();
    const [dialog, row] = [made("dialog", "question", ""), made("div", "answers", "")];
    for (const [value, words] of [["", "Cancel"], ...Object.entries(answers)]) {
      const button = Object.assign(made("button", "", words), { type: "button" });
      button.onclick = () => dialog.close(value);
      row.append(button);
    }
    dialog.append(made("p", "", question), row);
    dialog.ariaLabel = question;
    dialog.onclose = () => {
      dialog.remove();
      if (dialog.returnValue) send(file, dialog.returnValue);
    };
    document.body.appendChild(dialog).showModal();
  }

  async function send(file, kind) {
    say(`Opening ${file.name}…`);
    const query = new URLSearchParams({ name: file.name, modified: file.lastModified, kind });
    try {
      const reply = await fetch(`upload?${query}`, { method: "PUT", body: file });
      const isQuestion = reply.status === 409;
      if (isQuestion) ask(file, await reply.json());
      say(isQuestion ? "" : await reply.text(), !reply.ok);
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
    if (files.length > 1) say("Drop one file at a time.", true);
    else send(files[0], "dropped");
  });
  addEventListener("click", (event) => event.target.matches(".upload") && say(""));
  addEventListener("keydown", (event) => event.key === "Escape" && say(""));
})();
