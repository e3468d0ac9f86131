"""The work behind `nearfix plan`: its summary, its table and its picture."""
