"""What is done with an image's points once they are read. An `ImageType` has one of each."""
