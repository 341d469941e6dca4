//go:build fault

// Package fault breaks a cluster on three Apache Kafka brokers, under steady writes and reads.
//
// make test-fault runs it. TESTFLAGS='-seed 7 -rounds 5' gives another, longer run.
package fault

import (
	"flag"
	"fmt"
	"math/rand/v2"
	"os"
	"syscall"
	"testing"
)

var (
	seed   = flag.Uint64("seed", 720, "of the load and of the faults")
	rounds = flag.Int("rounds", 1, "how many times each fault strikes")
)

// A fault breaks something, sees the loads go on without it, and mends it.
type fault struct {
	what   string
	strike func(*cluster, *loads)
}

func killNode(name string) fault {
	return fault{what: name + " is killed.", strike: func(c *cluster, running *loads) {
		c.nodes[name].Kill()
		running.awaitProgress()
		c.restart(name)
	}}
}

func freezeNode(name string) fault {
	return fault{what: name + " freezes.", strike: func(c *cluster, running *loads) {
		c.nodes[name].Signal(syscall.SIGSTOP)
		c.awaitSilence(name)
		running.awaitProgress()
		c.nodes[name].Signal(syscall.SIGCONT)
	}}
}

func killBroker(id int) fault {
	what := fmt.Sprintf("Kafka's broker %d, which leads a third of the partitions, is killed.", id)
	return fault{what: what, strike: func(c *cluster, running *loads) {
		c.kafka.Brokers[id].Kill()
		running.awaitProgress()
		c.must(c.kafka.StartBroker(id))
		c.awaitKafka()
	}}
}

func freezeBroker(id int) fault {
	return fault{what: fmt.Sprintf("Kafka's broker %d freezes.", id), strike: func(c *cluster, running *loads) {
		c.kafka.Brokers[id].Signal(syscall.SIGSTOP)
		running.awaitProgress()
		c.kafka.Brokers[id].Signal(syscall.SIGCONT)
		c.awaitKafka()
	}}
}

// schedule kills and freezes an indexer, a worker and a broker in each round, all in a random order.
func schedule(random *rand.Rand, indexers []string) (faults []fault) {
	pick := func(names []string) string { return names[random.IntN(len(names))] }
	for range *rounds {
		faults = append(faults, killNode(pick(indexers)), freezeNode(pick(indexers)))
		faults = append(faults, killNode(pick(workers)), freezeNode(pick(workers)))
		faults = append(faults, killBroker(random.IntN(3)), freezeBroker(random.IntN(3)))
	}
	random.Shuffle(len(faults), func(i, j int) { faults[i], faults[j] = faults[j], faults[i] })
	return faults
}

func TestNothingIsLostDoubledOrRefused(t *testing.T) {
	c := startCluster(t)
	for _, name := range []string{"a1", "b1"} {
		c.startIndexer(name)
	}
	c.awaitHealth("a1", "b1")
	loads := startLoads(c, *seed)
	random := rand.New(rand.NewPCG(*seed, 0))
	indexers := []string{"a1", "a2", "a3", "b1"}
	step := func(what string, do func()) {
		t.Log(what)
		do()
		loads.awaitProgress()
		c.awaitHealth(indexers...)
	}
	step("Set a grows to three nodes.", func() {
		c.startIndexer("a2")
		c.startIndexer("a3")
	})

	for _, f := range schedule(random, indexers) {
		step(f.what, func() { f.strike(c, loads) })
	}

	indexers = []string{"a1", "a2", "b1"}
	step("Set a shrinks to two nodes.", func() { c.must(c.nodes["a3"].Stop()) })
	step("b1 is wiped, and comes back from the backups of set a.", func() {
		c.operate("a1", "backup")
		c.operate("a2", "backup")
		c.nodes["b1"].Kill()
		c.must(os.RemoveAll(c.data("b1")))
		c.restart("b1")
	})
	restored, err := c.nodes["b1"].Metric("tideline_index_partition_moves_total", `move="restored"`)
	if err != nil || restored == 0 {
		t.Errorf("b1 restored %v partitions, %v", restored, err)
	}
	loads.stopAndVerify()
}
