// Package demo generates a small social network to try Tideline on. Nobody in it exists.
package demo

import (
	"context"
	"fmt"
	"math/rand/v2"
	"time"

	"github.com/tideline-feed/tideline/client"
	"github.com/tideline-feed/tideline/internal/input"
	"github.com/tideline-feed/tideline/schemas"
)

const (
	members     = 40
	followsEach = 10
	posts       = 600
	history     = 72 * time.Hour
)

// Member returns the name of generated member n, counted from 1.
func Member(n int) string { return fmt.Sprintf("member:%d", n) }

var (
	openings = []string{"Notes on", "A question about", "What I learned from", "Second thoughts on", "A short guide to", "Three mistakes in"}
	subjects = []string{"tide tables", "sourdough", "consumer lag", "night trains", "bloom filters", "sea kayaks", "code review", "balcony tomatoes"}
	langs    = []string{"en", "en", "en", "de", "fr"}
)

// Seed writes the network and waits until it is readable. The ids are the same
// each time, so on a later start the same posts move up to the present.
func Seed(ctx context.Context, c *client.Client, now time.Time) error {
	random := rand.New(rand.NewPCG(720, 720))
	var follows []schemas.Follow
	for n := 1; n <= members; n++ {
		for _, other := range random.Perm(members)[:followsEach] {
			follows = append(follows, schemas.Follow{Follower: Member(n), Entity: Member(other + 1)})
		}
	}
	activities := make([]schemas.Activity, posts)
	for i := range activities {
		attrs, err := input.Marshal(map[string]any{
			"text": pick(random, openings) + " " + pick(random, subjects), "lang": pick(random, langs), "generated": true,
		})
		if err != nil {
			return err
		}
		activities[i] = schemas.Activity{
			ID: fmt.Sprintf("generated-%d", i+1), Actor: Member(random.IntN(members) + 1), Attrs: attrs,
			Time: now.Add(-time.Duration(random.Int64N(int64(history)))).Truncate(time.Second),
		}
	}
	if err := c.PostFollows(ctx, follows...); err != nil {
		return err
	}
	if _, err := c.PostActivities(ctx, activities...); err != nil {
		return err
	}
	return c.Sync(ctx)
}

func pick(random *rand.Rand, list []string) string { return list[random.IntN(len(list))] }
