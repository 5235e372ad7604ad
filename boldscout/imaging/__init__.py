"""For people who hold images: fitting a model to them, and opening an output folder."""
