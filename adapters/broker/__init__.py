"""The embedded MQTT broker: versions 3.1, 3.1.1 and 5, with no login, in bounded memory.

The brokers that pip can install would not do. iotcore's dies of a topic that starts with a letter
outside ASCII, and says nothing of clients that it drops. amqtt refuses MQTT 5 and queues without
limit, and takes longer over a message than the daemon takes over a design.
"""
