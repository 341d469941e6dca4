package main

import (
	"fmt"
	"iter"
	"math"
	"math/rand/v2"
	"time"
)

// A network is the generated data that both servers get. It is the same in every run.
type network struct {
	actors     int
	activities int
	viewers    int
	vocabulary []string
}

const (
	activitiesEach = 50
	followsEach    = 500
	// The viewers from network.viewers on follow ten times as many.
	heavyViewers = 50
	textBytes    = 96
	history      = 30 * 24 * time.Hour
	// window holds two fifths of the history: 10,000 activities of 500 actors.
	window = history * 2 / 5
)

// end is the time of every query.
var end = time.Date(2026, 1, 1, 0, 0, 0, 0, time.UTC)

func newNetwork(actors, viewers int) *network {
	n := &network{actors: actors, activities: actors * activitiesEach, viewers: viewers}
	random := rand.New(rand.NewPCG(1, 1))
	for range 20_000 {
		word := make([]byte, 2+random.IntN(8))
		for i := range word {
			word[i] = byte('a' + random.IntN(26))
		}
		n.vocabulary = append(n.vocabulary, string(word))
	}
	return n
}

type activity struct {
	id       int
	actor    int
	likes    int
	comments int
	time     time.Time
	text     []byte // It lasts until the next activity.
}

// all yields the activities oldest first, each by a random actor. Words follow
// Zipf's law, so the text compresses about as prose does. One in five has likes.
func (n *network) all() iter.Seq[activity] {
	return func(yield func(activity) bool) {
		random := rand.New(rand.NewPCG(2, 2))
		step := (history / time.Duration(n.activities)).Truncate(time.Millisecond)
		var text []byte
		for id := range n.activities {
			text = text[:0]
			for len(text) < textBytes {
				rank := int(math.Pow(float64(len(n.vocabulary)), random.Float64())) - 1
				text = append(text, n.vocabulary[rank]...)
				text = append(text, ' ')
			}
			age := step * time.Duration(n.activities-id)
			a := activity{id: id, actor: random.IntN(n.actors), time: end.Add(-age), text: text[:textBytes]}
			if random.IntN(5) == 0 {
				a.likes = int(math.Exp(random.ExpFloat64() * 1.2))
				a.comments = random.IntN(a.likes/4 + 1)
			}
			if !yield(a) {
				return
			}
		}
	}
}

// follows yields each viewer with each actor that they follow.
func (n *network) follows() iter.Seq2[int, int] {
	return func(yield func(int, int) bool) {
		random := rand.New(rand.NewPCG(3, 3))
		for viewer := range n.viewers + heavyViewers {
			count := followsEach
			if viewer >= n.viewers {
				count *= 10
			}
			taken := make(map[int]bool)
			for len(taken) < min(count, n.actors) {
				actor := random.IntN(n.actors)
				if taken[actor] {
					continue
				}
				taken[actor] = true
				if !yield(viewer, actor) {
					return
				}
			}
		}
	}
}

func (a activity) json() []byte {
	const layout = `{"id":"%d","actor":"member:%d","time":%d,"attrs":{"text":"%s"}}`
	return fmt.Appendf(nil, layout, a.id, a.actor, a.time.UnixMilli(), a.text)
}
