"""What tasks produce, on its way to the controller: samples, logs and files."""
