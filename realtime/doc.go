// Package realtime is the frontend: it holds clients' streams, and delivers the events of their topics.
//
// A frontend tells the dispatchers which topics it has subscribers for, merges what they send into one order, and
// encodes each event once for each protocol. It stores nothing that a client needs: one that reconnects to any frontend
// gets what it has missed from the dispatchers.
//
// # The parts
//
// An event passes through these parts, from left to right:
//
//	dispatchers ─ listeners ─ merger ─┬─────────────┬─ writeQueue ─ writers ─ clients
//	                                  └─ liveFeeds ─┘
//
// A subscription goes the other way:
//
//	clients ─ opener, topicChanger ─ registry ─ topicTable ─ leaseWriter ─ Kafka ─ dispatchers
//
// Beside them, the watchdog checks every connection twice a second, and heartbeats tells the presence pipeline who is
// connected. [Frontend] only puts the parts together. None of them knows what a message looks like on the wire: that
// is behind the interface transport.Protocol.
//
// Each mechanism is explained where it is implemented:
//
//	order.go      the one order in which all connections get events
//	leases.go     how the dispatchers learn of subscriptions, and when one is live
//	resume.go     how a client that reconnects misses nothing and gets nothing twice
//	changes.go    how changes to a stream's topics outlive a reconnect
//	writers.go    how a few goroutines write to all connections
//	watchdog.go   what happens to a slow client
//	feed.go       what a live feed is
//	refresh.go    how a live feed follows its viewer's relations
//
// # Locking
//
// Each part owns its fields, and they all guard them with one mutex, the frontend's lock. A part that takes it has a
// pointer to it, named mu. The caller must hold it to call a function whose name ends in Locked. Any other function
// either takes the lock itself, or touches nothing that it guards.
//
// A lock for each part, or for each connection, is tempting. But an event has to advance the order and enter the queues
// of all its subscribers in one step, or a joining stream could fall between the two. And a fan-out takes this lock
// once, where it would take a connection's lock for each delivery.
//
// Every event waits for the lock, so it is never held during I/O or any other wait. The only locks that are taken under
// it are those of heartbeats and its Kafka producer, of the order's signal and of the metrics. None of them calls back.
package realtime
