// Package membership is how nodes find each other, and learn which of them are alive.
//
// Each node announces itself on the nodes topic, under its name, once a second and whenever it changes. It writes a
// tombstone when it stops. Every node reads that topic from where it ended when the node started, and its [Roster] has
// the last announcement of each name. So all nodes see the same announcements in the same order, each a little late.
//
// # Liveness without a clock
//
// A node that crashes writes no tombstone, so the others must notice that it has gone quiet. To time that with a clock
// is tempting, but a clock can't tell a node that is not speaking from a node that can't be heard. While Kafka is away
// nobody is heard, so all would seem to die at once, though they still answer each other's calls. A process that was
// frozen would wake to the same picture. Brokers would then find no server for any partition.
//
// So a node measures time in its own heartbeats, and counts one only after it has read it back from the topic. With
// each announcement it notes the count at which it read it. Another node is silent once five more have been counted.
// The topic is read in order, so that proves something: for four seconds or more Kafka took writes, this node has read
// all of them, and none was from the other. While Kafka is away, or this process is frozen or cut off, the count
// stands still, and so does the roster.
//
// Only the heartbeats that the ticker sends count. If the announcements of changes did too, a node that changed quickly
// would silence all the others.
//
// # The states of another node
//
//	live       It was heard within the last five heartbeats.
//	leaving    It is live, and has announced that it was told to stop.
//	silent     It was not. It stays listed with its last announcement, and is live again as soon as it is heard.
//	gone       It has written its tombstone, or was last heard over 300 heartbeats ago.
//
// An index node that is heard again after a silence counts as behind for two more heartbeats; see [distrustFor].
//
// Silence is each reader's own conclusion, and is never announced. Two nodes can disagree on it for a moment, and a
// node is never silent to itself.
//
// A node that starts knows of no other, since an old announcement says nothing of who is alive now. So that it need not
// wait a heartbeat, every node answers at once when it hears of a new process. It tells one by its start time, so a
// node that restarts under its name is answered too, and replaces its earlier self.
package membership
