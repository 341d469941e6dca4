// Package demo generates a small social network to try Tideline on. Nobody in it exists.
//
// It is an application like any other: all that it does goes through the client.
package demo

import (
	"context"
	"fmt"
	"math"
	"math/rand/v2"
	"time"

	"github.com/tideline-feed/tideline/client"
	"github.com/tideline-feed/tideline/internal/records/validate"
	"github.com/tideline-feed/tideline/schemas"
)

const (
	members = 40
	// onPage is how many of the first members are played by whoever has the page open.
	onPage      = 2
	followsEach = 14
	posts       = 6000
	history     = 30 * 24 * time.Hour
)

// Member returns the name of generated member n, counted from 1.
func Member(n int) string { return fmt.Sprintf("member:%d", n) }

var (
	subjects = map[string][]string{
		"en": {
			"tide tables", "sourdough", "consumer lag", "night trains", "bloom filters",
			"sea kayaks", "code review", "balcony tomatoes", "paper maps", "slow queries",
		},
		"de": {"Gezeiten", "Sauerteig", "Nachtzüge", "Seekajaks", "Balkontomaten"},
		"fr": {"les marées", "le levain", "les trains de nuit", "le kayak de mer"},
	}
	sentences = map[string][]string{
		"en": {
			"Notes on %s", "A question about %s", "What I learned from %s",
			"Second thoughts on %s", "A short guide to %s", "Three mistakes I made with %s",
		},
		"de": {"Ein paar Notizen über %s", "Eine Frage zum Thema %s"},
		"fr": {"Quelques notes sur %s", "Une question sur %s"},
	}
	langs = []string{"en", "en", "en", "en", "de", "fr"}
)

func pick[T any](random *rand.Rand, list []T) T { return list[random.IntN(len(list))] }

func newPost(random *rand.Rand, actor string) schemas.Activity {
	lang := pick(random, langs)
	text := fmt.Sprintf(pick(random, sentences[lang]), pick(random, subjects[lang]))
	attrs, _ := validate.Marshal(map[string]any{"text": text, "lang": lang, "generated": true}) // These always marshal.
	return schemas.Activity{Actor: actor, Attrs: attrs}
}

func likesOf(actor, id string, likes float64) schemas.Features {
	return schemas.Features{Entity: actor, ID: id, Values: map[string]*float64{"likes": &likes}}
}

// Seed writes the network and waits until it is readable. The ids are the same
// each time, so on a later start the same posts move up to the present.
func Seed(ctx context.Context, c *client.Client, now time.Time) error {
	random := rand.New(rand.NewPCG(720, 720))
	follows := generateFollows(random)
	activities, features := generatePosts(random, now)
	if _, err := c.PostActivities(ctx, activities...); err != nil {
		return err
	}
	if err := c.PostFollows(ctx, follows...); err != nil {
		return err
	}
	if err := c.PostFeatures(ctx, features...); err != nil {
		return err
	}
	return c.Sync(ctx)
}

// generateFollows has each member follow some others and themselves. The two on the page follow each other.
func generateFollows(random *rand.Rand) []schemas.Follow {
	follows := []schemas.Follow{{Follower: Member(1), Entity: Member(2)}, {Follower: Member(2), Entity: Member(1)}}
	for n := 1; n <= members; n++ {
		for _, other := range random.Perm(members)[:followsEach] {
			follows = append(follows, schemas.Follow{Follower: Member(n), Entity: Member(other + 1)})
		}
		follows = append(follows, schemas.Follow{Follower: Member(n), Entity: Member(n)})
	}
	return follows
}

// generatePosts returns posts that are spread over the history, and the likes of each.
func generatePosts(random *rand.Rand, now time.Time) ([]schemas.Activity, []schemas.Features) {
	activities := make([]schemas.Activity, posts)
	features := make([]schemas.Features, posts)
	for i := range activities {
		post := newPost(random, Member(random.IntN(members)+1))
		post.ID = fmt.Sprintf("generated-%d", i+1)
		age := time.Duration(random.Int64N(int64(history)))
		post.Time = now.Add(-age).Truncate(time.Second)
		activities[i] = post
		features[i] = likesOf(post.Actor, post.ID, math.Floor(random.ExpFloat64()*1.5))
	}
	return activities, features
}
