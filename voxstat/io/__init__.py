"""Tables, images and result folders."""
