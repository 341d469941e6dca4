//go:build synctests && !rocksdb

package simulation

import (
	"context"
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/tideline-feed/tideline/client"
	"github.com/tideline-feed/tideline/internal/kafka"
	"github.com/tideline-feed/tideline/schemas"
)

const (
	presenceInterval = 3 * time.Second
	presenceSlack    = 2 * time.Second
)

// A presenceLoad has residents, who hold a stream open to the end, and visitors, who send one heartbeat each.
type presenceLoad struct {
	world     *world
	residents []string
	visitors  []string
	watcher   *subscriber
	streams   []*subscriber

	// visits has when each of the first visitors came.
	visits []time.Duration
}

func newPresenceLoad(w *world) *presenceLoad {
	l := &presenceLoad{world: w}
	for i := range 3 {
		l.residents = append(l.residents, fmt.Sprintf("resident-%d-%d", w.seed, i))
	}
	for i := range 20 {
		l.visitors = append(l.visitors, fmt.Sprintf("visitor-%d-%d", w.seed, i))
	}
	return l
}

func (l *presenceLoad) prepare() {
	var watch client.Subscription
	for _, member := range slices.Concat(l.residents, l.visitors) {
		watch.Topics = append(watch.Topics, "presence:"+member)
	}
	l.watcher = l.world.subscribe("watcher", watch, false)
	l.streams = append(l.streams, l.watcher)
	for _, member := range l.residents {
		l.streams = append(l.streams, l.world.subscribe(member, client.Subscription{Member: member}, false))
	}
}

func (l *presenceLoad) activities() []activity {
	return []activity{{"visit", 1500 * time.Millisecond, l.visit}}
}

func (l *presenceLoad) visit(random *rand.Rand) {
	if len(l.visits) == len(l.visitors) {
		return
	}
	heartbeat := fmt.Appendf(nil, `{"member":%q}`, l.visitors[len(l.visits)])
	l.visits = append(l.visits, l.world.now())
	l.world.produce(kafka.Heartbeats, random.Int32N(kafka.InputPartitions), heartbeat)
}

func (l *presenceLoad) verify() {
	if !l.world.eventually(presence, l.checkLastStates) {
		return
	}
	// A node that freezes in the middle of a write can repeat a change.
	mayRepeat := l.world.outages.any(span{0, never}, func(o *outage) bool {
		return o.holdsRequests && !o.machine.isIndexer()
	})
	for _, member := range slices.Concat(l.residents, l.visitors) {
		changes := l.changesOf(member)
		if len(slices.Compact(slices.Clone(changes))) != len(changes) && !mayRepeat {
			l.world.failf(presence, "a change of %s came twice: %v", member, l.watcher.heardOn("presence:"+member))
		}
		l.world.checked(presence, len(changes))
	}
	// A heartbeat that expires on its way brings nobody online. In good times none does.
	for i, at := range l.visits {
		changes := slices.Compact(l.changesOf(l.visitors[i]))
		cameAndWent := slices.Equal(changes, []bool{true, false})
		mayExpire := !l.world.outages.areOnly(0, span{at, at + presenceInterval + 2*presenceSlack})
		if !cameAndWent && (len(changes) > 0 || !mayExpire) {
			l.world.failf(presence, "%s came once, at %v, and was online: %v", l.visitors[i], at, changes)
		}
	}
}

// changesOf returns whether a member was online, for each event that the watcher has heard.
func (l *presenceLoad) changesOf(member string) (online []bool) {
	for _, data := range l.watcher.heardOn("presence:" + member) {
		var change schemas.Presence
		if err := json.Unmarshal([]byte(data), &change); err != nil {
			l.world.failf(presence, "an event has %s: %v", data, err)
		}
		online = append(online, change.Online)
	}
	return online
}

// checkLastStates wants only the residents online, both in answers and by the last event.
func (l *presenceLoad) checkLastStates() error {
	ctx, cancel := context.WithTimeout(context.Background(), 5*time.Second)
	defer cancel()
	members := slices.Concat(l.residents, l.visitors)
	states, err := l.world.clientOf(l.world.running(nil)[0]).Presence(ctx, members...)
	if err != nil {
		return err
	}
	for _, member := range members {
		want := slices.Contains(l.residents, member)
		changes := append([]bool{false}, l.changesOf(member)...)
		if states[member].Online != want || changes[len(changes)-1] != want {
			return fmt.Errorf("is %s online? %t by a query, and %v by events",
				member, states[member].Online, changes[1:])
		}
	}
	return nil
}

func (l *presenceLoad) close() {
	for _, s := range l.streams {
		s.stop()
	}
}
