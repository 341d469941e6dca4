package readiness

import (
	"context"
	"time"
)

// While Kafka is away, a broker's feeds are still right, but live delivery stops and the roles that run on a consumer
// group lose their partitions. That happens on every node at once. If /readyz failed for it, a load balancer would
// drop them all, and turn an outage of writes into an outage of reads.
//
// So a failing check is excused if Kafka's absence explains it and no other node can do better:
//
//   - The node's own heartbeats have stopped coming back from Kafka, or have only just started again.
//   - The check passed until then. A role that was stuck before, or never was ready, has another problem.
//   - No other node says that it has had Kafka meanwhile. If one does, this node is cut off, and should be dropped.
//
// It is tempting to end the excuse when the heartbeats return. But groups take some seconds to form again and
// delivery to go round, and all nodes would be dropped then instead.
const (
	// awayAfter is how long no heartbeat must have come back. Delivery takes far longer to count as stuck.
	awayAfter = 3 * time.Second
	// recovery is how long the roles get once Kafka is back.
	recovery = 45 * time.Second
	// askEvery is the time between questions to the other nodes, while Kafka is away.
	askEvery = 5 * time.Second
	// cutOffAfter is how many answers in a row make a node cut off. One is too few: when Kafka comes back, some nodes
	// find it seconds before others do.
	cutOffAfter = 3
)

// An outage is what a node knows of the last time that Kafka was away.
type outage struct {
	// beats is the last count of heartbeats, and heard is when it last rose.
	beats int64
	heard time.Time
	// began is when Kafka was last heard before it went, and lastAway when it was last seen to be away. Both are zero
	// until the first outage. An outage that starts during the recovery from another continues that one.
	began    time.Time
	lastAway time.Time
	// missed counts the times in a row that other nodes have had Kafka while this one had not.
	missed int
	// asked is when the other nodes were last asked.
	asked time.Time
}

// note takes the count of heartbeats, and reports whether Kafka is away.
func (o *outage) note(beats int64, now time.Time) (away bool) {
	if beats != o.beats || o.heard.IsZero() {
		o.beats = beats
		o.heard = now
	}
	if now.Sub(o.heard) < awayAfter {
		return false
	}
	if !o.lasts(now) {
		o.began = o.heard
		o.missed = 0
	}
	o.lastAway = now
	return true
}

// lasts reports whether Kafka is away, or the roles are still given time to recover.
func (o *outage) lasts(now time.Time) bool { return now.Sub(o.lastAway) < recovery }

// excuses reports whether the failure of a check is put down to Kafka's outage.
func (c *Checks) excuses(check *check) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	// A check can fail at the very moment that Kafka goes, which is before its last heartbeat is noted.
	passedBefore := c.outage.began.Sub(check.passed) <= awayAfter
	cutOff := c.outage.missed >= cutOffAfter
	return c.outage.lasts(c.config.Now()) && passedBefore && !cutOff && !c.stopping
}

// Run watches for outages until the context ends.
func (c *Checks) Run(ctx context.Context) error {
	if !c.config.ServesFeeds {
		return nil
	}
	ticker := time.NewTicker(time.Second)
	defer ticker.Stop()
	for {
		select {
		case <-ctx.Done():
			return nil
		case <-ticker.C:
			c.observe(ctx)
		}
	}
}

// observe notes which checks pass and whether Kafka is away. It runs once a second.
func (c *Checks) observe(ctx context.Context) {
	now := c.config.Now()
	for _, check := range c.checks {
		if check.ready() == nil {
			c.mu.Lock()
			check.passed = now
			c.mu.Unlock()
		}
	}

	beats := c.config.Beats()
	c.mu.Lock()
	away := c.outage.note(beats, now)
	due := now.Sub(c.outage.asked) >= askEvery
	c.mu.Unlock()
	if away && due {
		c.askOthers(ctx, now)
	}
}

func (c *Checks) askOthers(ctx context.Context, now time.Time) {
	ctx, cancel := context.WithTimeout(ctx, askEvery)
	defer cancel()
	cutOff := c.config.CutOff(ctx)

	c.mu.Lock()
	defer c.mu.Unlock()
	c.outage.asked = now
	if !cutOff {
		c.outage.missed = 0
		return
	}
	c.outage.missed++
	if c.outage.missed == cutOffAfter {
		c.config.Log.Warn("other nodes reach Kafka and this one does not; check its network and its login")
	}
}
