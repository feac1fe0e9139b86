"""The Burrows-Wheeler transform and its suffix sorter."""
