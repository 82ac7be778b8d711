// A picture that cannot be drawn gives way to the note that follows it.

for (const note of document.querySelectorAll("img + .missing")) {
  const image = note.previousElementSibling;
  const settle = () => {
    image.hidden = !image.naturalWidth;
    note.hidden = !image.hidden;
    image.classList.remove("loading");
  };
  image.addEventListener("load", settle);
  image.addEventListener("error", settle);
  if (image.src && image.complete && image.loading !== "lazy") settle();
}
