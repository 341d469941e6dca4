package kafka

// TroubleDiskFull is the cause that a node raises while its embedded broker refuses writes for lack of room.
const TroubleDiskFull = "kafka_disk_full"
