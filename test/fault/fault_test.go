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

	type fault struct {
		what   string
		strike func()
	}
	pick := func(names ...string) string { return names[random.IntN(len(names))] }
	var faults []fault
	for range *rounds {
		for _, candidates := range [][]string{indexers, workers} {
			killed := pick(candidates...)
			frozen := pick(candidates...)
			faults = append(faults,
				fault{killed + " is killed.", func() {
					c.nodes[killed].Kill()
					loads.awaitProgress()
					c.restart(killed)
				}},
				fault{frozen + " freezes.", func() {
					c.nodes[frozen].Signal(syscall.SIGSTOP)
					c.awaitSilence(frozen)
					loads.awaitProgress()
					c.nodes[frozen].Signal(syscall.SIGCONT)
				}})
		}
		killed := random.IntN(3)
		frozen := random.IntN(3)
		faults = append(faults,
			fault{fmt.Sprintf("Kafka's broker %d, which leads a third of the partitions, is killed.", killed), func() {
				c.kafka.Brokers[killed].Kill()
				loads.awaitProgress()
				c.must(c.kafka.StartBroker(killed))
				c.awaitKafka()
			}},
			fault{fmt.Sprintf("Kafka's broker %d freezes.", frozen), func() {
				c.kafka.Brokers[frozen].Signal(syscall.SIGSTOP)
				loads.awaitProgress()
				c.kafka.Brokers[frozen].Signal(syscall.SIGCONT)
				c.awaitKafka()
			}})
	}
	random.Shuffle(len(faults), func(i, j int) { faults[i], faults[j] = faults[j], faults[i] })
	for _, f := range faults {
		step(f.what, f.strike)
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
	if restored, err := c.nodes["b1"].Metric("tideline_index_partition_moves_total", `move="restored"`); err != nil || restored == 0 {
		t.Errorf("b1 restored %v partitions, %v", restored, err)
	}
	loads.stopAndVerify()
}
