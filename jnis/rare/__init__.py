"""What is special about events: margins, design points, and lines across the boundary."""
