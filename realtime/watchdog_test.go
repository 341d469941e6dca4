package realtime

import (
	"fmt"
	"net/url"
	"runtime"
	"strings"
	"testing"
	"time"
)

// publishBulk publishes events that together are some times a client's limit, and returns their texts. The first goes
// ahead alone, to fill the connection of a client that does not read, and does not count.
func (c *testCluster) publishBulk(topic string, timesLimit int) []string {
	texts := make([]string, 1+timesLimit)
	for i := range texts {
		texts[i] = fmt.Sprint(i, strings.Repeat("x", testClientBytes))
	}
	c.publish(topic, texts[0])
	pass(handoffTimeout)
	c.publish(topic, texts[1:]...)
	return texts
}

func TestASlowClientIsDroppedDelaysNobodyAndCanResume(t *testing.T) {
	forEachConnectionKind(t, func(t *testing.T, cluster *testCluster, kind connectionKind) {
		frontend := cluster.startFrontend()
		slow := frontend.dial(kind, url.Values{"topic": {"a"}}).expectConnected()
		fast := frontend.dial(kind, url.Values{"topic": {"a"}}).expectConnected()
		start := time.Now()
		texts := cluster.publishBulk("a", 2)
		fast.expect(texts...)
		if took := time.Since(start); took > 2*handoffTimeout {
			t.Errorf("the client that reads had to wait for %v", took)
		}

		await(t, "a client is dropped", func() bool { return frontend.closedAs(reasonSlow) == 1 })
		if took := time.Since(start); took < burstTime || took > burstTime+2*checkEvery {
			t.Errorf("it was dropped after %v", took)
		}
		slow.expectEnd()
		frontend.resume(slow.lastID, "a").expect(texts...)
		cluster.publish("a", "later")
		fast.expect("later")
	})
}

func TestAsManyStalledClientsAsWritersHoldUpNoOther(t *testing.T) {
	forEachConnectionKind(t, func(t *testing.T, cluster *testCluster, kind connectionKind) {
		frontend := cluster.startFrontend()
		client := frontend.connect("a")
		start := time.Now()
		writers := runtime.GOMAXPROCS(0)
		for i := range writers {
			topic := fmt.Sprint("stalled:", i)
			frontend.dial(kind, url.Values{"topic": {topic}}).expectConnected()
			cluster.publish(topic, strings.Repeat("x", testClientBytes))
		}
		cluster.publish("a", "in time")
		client.expect("in time")
		if took := time.Since(start); took > time.Duration(writers)*handoffTimeout {
			t.Errorf("the client that reads had to wait for %v", took)
		}
	})
}

func TestAClientThatCatchesUpWithEachBurstStays(t *testing.T) {
	withCluster(t, func(_ *testing.T, cluster *testCluster) {
		client := cluster.startFrontend().connect("a")
		for range 2 {
			texts := cluster.publishBulk("a", burstFactor/2)
			pass(burstTime - checkEvery)
			client.expect(texts...)
			pass(checkEvery)
		}
	})
}

func TestAClientThatIsFarOverItsLimitIsDroppedAtOnce(t *testing.T) {
	withCluster(t, func(t *testing.T, cluster *testCluster) {
		frontend := cluster.startFrontend()
		frontend.connect("a")
		cluster.publishBulk("a", burstFactor+1)
		pass(checkEvery)
		if dropped := frontend.closedAs(reasonSlow); dropped != 1 {
			t.Errorf("%d clients have been dropped", dropped)
		}
	})
}
