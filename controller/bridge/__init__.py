"""Between MQTT and the radio mesh, at a sink."""
