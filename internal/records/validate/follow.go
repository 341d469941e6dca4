package validate

import "github.com/tideline-feed/tideline/schemas"

// Follow parses and validates a follow. A follow has no attributes, so fields
// that we don't know are passed over.
func Follow(data []byte) (schemas.Follow, error) {
	f := schemas.Follow{Relation: schemas.Follows}
	err := eachRecordField(data, func(name []byte, v value) (err error) {
		switch string(name) {
		case "follower":
			f.Follower, err = text("follower", v, MaxNameBytes)
		case "entity":
			f.Entity, err = text("entity", v, MaxNameBytes)
		case "relation":
			f.Relation, err = choice("relation", v, schemas.Follows, schemas.Mutes, schemas.Blocks)
		case "deleted":
			f.Deleted, err = boolean("deleted", v)
		}
		return err
	})
	if err != nil {
		return f, err
	}
	if err := CheckName("follower", f.Follower); err != nil {
		return f, err
	}
	return f, CheckName("entity", f.Entity)
}
