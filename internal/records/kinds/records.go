package kinds

import (
	"crypto/sha256"
	"encoding/hex"
	"time"

	"github.com/tideline-feed/tideline/internal/records/validate"
)

var activities = Description{
	Kind:   Activities,
	Plural: "activities",
	Fields: Fields{
		{Name: "actor", Type: Text, Required: true},
		{Name: "id", Type: Text},
		{Name: "verb", Type: Text},
		{Name: "time", Type: Time},
		{Name: "object", Type: Text},
		{Name: "about", Type: List},
		{Name: "visibility", Type: Text},
		{Name: "countries", Type: Codes},
		{Name: "attrs", Type: Attributes},
		{Name: "deleted", Type: Boolean},
	},
	Example:         `{"actor":"ann","id":"p1","attrs":{"text":"Hello"}}`,
	Parse:           func(data []byte, now time.Time) (any, error) { return validate.Activity(data, now) },
	ParseWithID:     parseActivityWithID,
	ViewersMayWrite: true,
	TombstoneKey:    `{"actor":"member:1","id":"p1"}`,
}

// parseActivityWithID must give the same id in every release, or importing a file again would double it.
func parseActivityWithID(data []byte, now time.Time) (any, error) {
	activity, err := validate.Activity(data, now)
	if err != nil || activity.ID != "" {
		return activity, err
	}
	content, err := validate.Marshal(activity)
	if err != nil {
		return nil, err
	}
	sum := sha256.Sum256(content)
	activity.ID = hex.EncodeToString(sum[:10])
	return activity, nil
}

var follows = Description{
	Kind:   Follows,
	Plural: "follows",
	Fields: Fields{
		{Name: "follower", Type: Text, Required: true},
		{Name: "entity", Type: Text, Required: true},
		{Name: "relation", Type: Text},
		{Name: "deleted", Type: Boolean},
	},
	Example:         `{"follower":"ann","entity":"bob"}`,
	Parse:           func(data []byte, _ time.Time) (any, error) { return validate.Follow(data) },
	ViewersMayWrite: true,
	TombstoneKey:    `{"follower":"member:2","entity":"member:1"}`,
}

var features = Description{
	Kind:   Features,
	Plural: "records of features",
	Fields: Fields{
		{Name: "entity", Type: Text, Required: true},
		{Name: "id", Type: Text},
		{Name: "values", Type: Numbers},
	},
	Example: `{"entity":"ann","id":"p1","values":{"likes":12}}`,
	Parse:   func(data []byte, _ time.Time) (any, error) { return validate.Features(data) },
	TombstoneRefusal: validate.Refuse("values",
		`a tombstone names no feature; remove one with {"values": {"likes": null}}`),
}
