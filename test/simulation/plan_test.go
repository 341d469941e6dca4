//go:build synctests && !rocksdb

package simulation

import (
	"cmp"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"time"
)

// machineNames are those of the workers, and of the replica sets a and b.
var machineNames = []string{"w1", "w2", "w3", "a1", "a2", "a3", "b1", "b2"}

func replicaSetOf(name string) string {
	if name[0] == 'w' {
		return ""
	}
	return name[:1]
}

// faultyTime is the time in which faults begin.
const faultyTime = 18 * time.Second

// A plan is all that a seed decides before the run: the cluster, the faults, and how the index is checked in the end.
type plan struct {
	brokers     int
	hiccups     float64
	replicaSets []string
	running     []string
	// upgrades starts the cluster at the first format level, and restarts each node to lift it.
	upgrades bool
	// strikes are in the order of their times. Those on one machine wait for each other.
	strikes []strike
	ending  ending
}

// A strike is one fault at one time.
type strike struct {
	fault *fault
	at    time.Duration
	lasts time.Duration
	// machine is empty for a fault of Kafka. Only a fault of a link has a peer.
	machine string
	peer    string
}

func newPlan(seed uint64) plan {
	random := newRandom(seed, "plan")
	p := plan{
		brokers:     oneOf(random, 1, 1, 2),
		hiccups:     oneOf(random, 0, 0.05, 0.15, 0.15),
		replicaSets: []string{"a", "b"},
		running:     slices.Concat([]string{"w1", "w2", "a1", "b1"}, oneOf(random, nil, nil, []string{"a2"})),
		upgrades:    random.IntN(6) == 0,
		ending:      oneOf(random, endings...),
	}
	// With one copy of the index, no other replica covers up for a hand-over that goes wrong.
	if random.IntN(4) == 0 {
		p.replicaSets = []string{"a"}
		p.running = []string{"w1", "w2", "a1", "a2"}
	}
	// Some seeds draw from a few kinds of fault only, so that those meet each other often.
	kinds := slices.Clone(faults)
	random.Shuffle(len(kinds), func(i, j int) { kinds[i], kinds[j] = kinds[j], kinds[i] })
	kinds = kinds[:oneOf(random, 3, 6, len(kinds))]

	times := make([]time.Duration, 2+random.IntN(4))
	for i := range times {
		times[i] = between(random, 0, faultyTime)
	}
	slices.Sort(times)
	running := slices.Clone(p.running)
	for i, at := range times {
		s := strike{fault: oneOf(random, kinds...), at: at}
		machines := p.machines()
		if i == 0 && len(p.replicaSets) == 1 {
			// A hand-over comes first, before another fault can excuse a gap.
			s = strike{fault: oneOf(random, joining, leaving)}
			machines = []string{"a1", "a2", "a3"}
		}
		s.lasts = between(random, 100*time.Millisecond, 13*time.Second)
		if s.aim(random, machines, &running) {
			p.strikes = append(p.strikes, s)
		}
	}
	if p.upgrades {
		for i, name := range p.machines() {
			p.strikes = append(p.strikes, strike{fault: upgrade, at: time.Duration(i) * 3 * time.Second, machine: name})
		}
		slices.SortStableFunc(p.strikes, func(a, b strike) int { return cmp.Compare(a.at, b.at) })
	}
	return p
}

// machines returns the names of those that the plan may use.
func (p plan) machines() []string {
	return slices.DeleteFunc(slices.Clone(machineNames), func(name string) bool {
		set := replicaSetOf(name)
		return set != "" && !slices.Contains(p.replicaSets, set)
	})
}

// aim picks the machine, and notes what that does to the list of those which run. It reports whether any will do.
func (s *strike) aim(random *rand.Rand, machines []string, running *[]string) bool {
	if s.fault.target == kafkaItself {
		return true
	}
	candidates := slices.DeleteFunc(machines, func(name string) bool {
		return !s.fault.target.admits(name, *running)
	})
	if len(candidates) == 0 {
		return false
	}
	s.machine = oneOf(random, candidates...)
	others := slices.DeleteFunc(slices.Clone(*running), func(name string) bool { return name == s.machine })
	switch s.fault.target {
	case aLink:
		s.peer = oneOf(random, append(others, "kafka", "kafka", "kafka")...)
	case aSpareMachine:
		*running = append(*running, s.machine)
	case aDispensableNode:
		*running = others
	case kafkaItself, anyNode, anIndexer, aWorker:
	}
	return true
}

// A target is what a kind of fault can strike.
type target int

const (
	kafkaItself target = iota
	anyNode
	anIndexer
	aWorker
	aLink
	aSpareMachine
	// aDispensableNode is one whose work another node of its kind can take over for good.
	aDispensableNode
)

func (t target) admits(name string, running []string) bool {
	runs := slices.Contains(running, name)
	switch t {
	case anyNode, aLink:
		return runs
	case anIndexer:
		return runs && replicaSetOf(name) != ""
	case aWorker:
		return runs && replicaSetOf(name) == ""
	case aSpareMachine:
		return !runs
	case aDispensableNode:
		isPeer := func(other string) bool { return other != name && replicaSetOf(other) == replicaSetOf(name) }
		return runs && slices.ContainsFunc(running, isPeer)
	case kafkaItself:
	}
	return false
}

func (s strike) String() string {
	subject := cmp.Or(s.machine, "Kafka")
	if s.peer != "" {
		subject = fmt.Sprintf("the link from %s to %s", s.machine, s.peer)
	}
	if s.fault.isInstant {
		return subject + " " + s.fault.name
	}
	return fmt.Sprintf("%s %s, for %v", subject, s.fault.name, s.lasts)
}

func (p plan) String() string {
	var text strings.Builder
	fmt.Fprintf(&text, "Kafka has %d brokers, %.0f%% of writes are late, and the nodes are %v.\n",
		p.brokers, 100*p.hiccups, p.running)
	for _, s := range p.strikes {
		fmt.Fprintf(&text, "%9v  %v\n", warmUp+s.at, s)
	}
	fmt.Fprintf(&text, "In the end, %s.", p.ending.name)
	return text.String()
}
