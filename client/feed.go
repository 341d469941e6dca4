package client

import (
	"context"
	"encoding/json"
	"errors"
	"iter"
	"maps"
	"net/http"
	"time"

	"github.com/tideline-feed/tideline/schemas"
)

// A Query asks for a feed. It needs a Viewer, Entities, or both.
type Query struct {
	// Viewer is the one who reads. Without Entities, the feed is of those whom they follow.
	Viewer   string   `json:"-"`
	Entities []string `json:"entities,omitzero"`
	// Country is the viewer's, as an ISO 3166-1 alpha-2 code.
	Country string `json:"country,omitempty"`
	// ViewerData is what filters, models and experiments know of the viewer besides.
	ViewerData map[string]any `json:"-"`
	Verbs      []string       `json:"verbs,omitempty"`
	// Filter is a condition in CEL, such as `attrs.lang in viewer.languages`.
	Filter string `json:"filter,omitempty"`
	// Model ranks the feed. Without one, the viewer's experiment chooses, or it is "newest".
	Model string `json:"model,omitempty"`
	// Affinity is how close the viewer is to each entity.
	Affinity map[string]float64 `json:"affinity,omitempty"`
	// Explain asks for each item's [Explanation].
	Explain bool `json:"explain,omitempty"`
	// The activities lie from Since up to but without Until.
	Since time.Time `json:"since,omitzero"`
	Until time.Time `json:"until,omitzero"`
	// Limit is the size of a page, up to 200.
	Limit int `json:"limit,omitempty"`
	// Cursor is the Next of the page before.
	Cursor string `json:"cursor,omitempty"`
	// Everything includes what mutes, blocks, visibility and countries hide. It needs a key with the scope admin.
	Everything bool `json:"-"`
}

// A Page is a stretch of a feed.
type Page struct {
	Items []Item `json:"items"`
	// Next is the cursor of the next page, or nil at the end of the feed.
	Next *string `json:"next"`
	// Partial is set if some index did not answer in time.
	Partial bool   `json:"partial"`
	Model   string `json:"model"`
	// Experiment and Arm are set if an experiment chose the model.
	Experiment string `json:"experiment,omitempty"`
	Arm        string `json:"arm,omitempty"`
	// Warnings tell of a filter or a feature that failed on every activity, and the like.
	Warnings []Warning `json:"warnings,omitempty"`
}

// An Item is an activity in a feed.
type Item struct {
	schemas.Activity
	Features map[string]float64 `json:"features,omitempty"`
	// Score is nil under the model "newest".
	Score *float64 `json:"score,omitempty"`
	// AlsoSharedBy are the latest other actors who have an activity on the same object.
	AlsoSharedBy []string     `json:"also_shared_by,omitempty"`
	Explain      *Explanation `json:"explain,omitempty"`
}

// An Explanation says how a score came about: from the bias and the features' contributions.
type Explanation struct {
	Bias     float64        `json:"bias"`
	Features []Contribution `json:"features"`
}

// A Contribution is what one feature of a model adds to a score.
type Contribution struct {
	Name   string  `json:"name"`
	Value  float64 `json:"value"`
	Weight float64 `json:"weight"`
	// Contribution is Value times Weight, and Share that as a part of all contributions, from -1 to 1.
	Contribution float64 `json:"contribution"`
	Share        float64 `json:"share"`
}

// Page returns one page of a feed.
func (c *Client) Page(ctx context.Context, q Query) (*Page, error) {
	viewer := map[string]any{}
	maps.Copy(viewer, q.ViewerData)
	if q.Viewer != "" {
		viewer["id"] = q.Viewer
	}
	body, err := json.Marshal(struct {
		Query
		Viewer map[string]any `json:"viewer"`
	}{Query: q, Viewer: viewer})
	if err != nil {
		return nil, err
	}
	path := "/v1/feeds/query"
	if q.Everything {
		path = "/v1/admin/feeds/query"
	}
	page := new(Page)
	if err := c.Do(ctx, http.MethodPost, path, body, page); err != nil {
		return nil, err
	}
	return page, nil
}

// ErrPartial ends a feed of which some part can't be read just now.
var ErrPartial = errors.New("the rest of the feed is on index nodes that do not answer")

// Pages yields a feed's pages, and fetches them as they are needed. It ends at the first error.
func (c *Client) Pages(ctx context.Context, q Query) iter.Seq2[*Page, error] {
	return func(yield func(*Page, error) bool) {
		next := q // The sequence may be ranged over again, from its start.
		for {
			page, err := c.Page(ctx, next)
			if err != nil {
				yield(nil, err)
				return
			}
			if page.Partial && len(page.Items) == 0 {
				yield(nil, ErrPartial)
				return
			}
			if !yield(page, nil) || page.Next == nil {
				return
			}
			next.Cursor = *page.Next
		}
	}
}

// Feed yields the items of [Client.Pages], without the pages' warnings.
// Items that a partial page lacks come later, out of order.
func (c *Client) Feed(ctx context.Context, q Query) iter.Seq2[Item, error] {
	return func(yield func(Item, error) bool) {
		for page, err := range c.Pages(ctx, q) {
			if err != nil {
				yield(Item{}, err)
				return
			}
			for _, item := range page.Items {
				if !yield(item, nil) {
					return
				}
			}
		}
	}
}
