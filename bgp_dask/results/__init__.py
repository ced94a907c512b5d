"""The objects that users get back (`Fit`, `Path`, `Sketch`), and predicting and saving them."""
