"""The one writer and the one reader through which every frame passes."""
