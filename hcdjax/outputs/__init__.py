"""What a run leaves behind: its folder, the stored model, maps, polygons and the report."""
