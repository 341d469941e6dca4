// Package schemas defines the records that producers send to Tideline.
//
// The .avsc files beside it are the schemas to write with. The record types
// marshal, with encoding/json, to what the topics and the HTTP routes take.
package schemas

import (
	"encoding/json"
	"time"
)

// An Activity is something that an entity did. Only Actor is required.
//
// The pair (Actor, ID) is its identity: sending it again is an edit, and
// sending it with Deleted removes it for good.
type Activity struct {
	ID    string `json:"id,omitempty"`
	Actor string `json:"actor"`
	// Verb is the content type. It defaults to "post".
	Verb string `json:"verb,omitempty"`
	// Time defaults to the time of arrival.
	Time   time.Time `json:"time,omitzero"`
	Object string    `json:"object,omitempty"`
	// About names the entities in whose timelines it is filed besides the actor's.
	About      []string   `json:"about,omitempty"`
	Visibility Visibility `json:"visibility,omitempty"`
	// Countries, if any, are the only ones whose viewers see it, as ISO 3166-1 alpha-2 codes.
	Countries []string `json:"countries,omitempty"`
	// Attrs is a JSON object of the application's own.
	Attrs   json.RawMessage `json:"attrs,omitempty"`
	Deleted bool            `json:"deleted,omitempty"`
}

// Visibility says who sees an activity. It defaults to Public.
type Visibility string

// An activity is visible to everybody, to its actor's followers, or to its actor alone.
const (
	Public    Visibility = "public"
	Followers Visibility = "followers"
	Private   Visibility = "private"
)

// A Follow starts or, with Deleted, ends a relation from Follower to Entity.
type Follow struct {
	Follower string   `json:"follower"`
	Entity   string   `json:"entity"`
	Relation Relation `json:"relation,omitempty"`
	Deleted  bool     `json:"deleted,omitempty"`
}

// Relation is the kind of a [Follow]. It defaults to Follows.
type Relation string

// A mute hides the entity from the follower. A block hides each from the other.
const (
	Follows Relation = "follow"
	Mutes   Relation = "mute"
	Blocks  Relation = "block"
)

// Features sets numbers to rank by: those of Entity's activity ID or, without
// an ID, those of Entity itself.
type Features struct {
	Entity string `json:"entity"`
	ID     string `json:"id,omitempty"`
	// Values replaces the features it names and leaves the others. Nil removes one.
	Values map[string]*float64 `json:"values"`
}
