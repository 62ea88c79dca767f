"""The stages of `fit`, from settings to a result folder."""
