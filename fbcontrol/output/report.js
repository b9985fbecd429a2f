// The time slider, and its button.
const film = document.getElementById("film");
if (film) {
  const frames = [...film.querySelectorAll("img")];
  const [slider, button, time] = ["input", "button", "output"].map((name) => film.querySelector(name));
  let timer = null;

  const show = (number) => {
    slider.value = number;
    frames.forEach((frame, k) => frame.classList.toggle("shown", k === number));
    time.textContent = frames[number].alt;
  };
  const stop = () => {
    clearInterval(timer);
    timer = null;
    button.textContent = "Play";
  };
  const play = () => {
    const isOver = () => slider.valueAsNumber === frames.length - 1;
    if (isOver()) show(0);
    timer = setInterval(() => (isOver() ? stop() : show(slider.valueAsNumber + 1)), 120);
    button.textContent = "Pause";
  };

  slider.addEventListener("input", () => {
    stop();
    show(slider.valueAsNumber);
  });
  button.addEventListener("click", () => (timer ? stop() : play()));
  film.classList.add("live");
  show(slider.valueAsNumber);
}
