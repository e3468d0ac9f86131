"""The work behind `nearfix publish`: from the stream of fusion to an MQTT broker."""
