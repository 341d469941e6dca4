package kinds

import "time"

// A Description is all that is data about a kind of record.
type Description struct {
	Kind Kind
	// Plural follows a number in a message, as in "3 records of features".
	Plural string
	// Fields are in the order in which messages list them, with the required ones first.
	Fields Fields
	// Example is a valid record that the member "ann" could have written. The tests of each package that handles
	// records send it, so a new kind is tried everywhere.
	Example string

	// Parse validates a record, and fills in its defaults.
	Parse Parser
	// ParseWithID is set only for a kind whose records may come without the id that identifies them. It is like Parse,
	// but gives such a record an id that depends on its content alone, so that importing a file again adds nothing.
	ParseWithID Parser

	// ViewersMayWrite opens the kind's route to viewers' tokens. The route then checks each record against the token.
	ViewersMayWrite bool

	// TombstoneKey is an example of the key of a Kafka tombstone that deletes a record. A kind that no tombstone can
	// delete has TombstoneRefusal instead, which tells the producer what to send.
	TombstoneKey     string
	TombstoneRefusal error
}

// GetsID reports whether a record that comes without an id is given one.
func (d *Description) GetsID() bool { return d.ParseWithID != nil }

// A Parser turns one record's JSON into its type in package schemas, or says why it is refused.
type Parser func(data []byte, now time.Time) (any, error)

// A Field is a top-level member of a record.
type Field struct {
	Name string
	Type Type
	// Required says that a table must have a column for the field, and a source an expression. A group is never
	// required in that way, since it can be given member by member.
	Required bool
}

// A Type says what a field holds, and so how tideline import reads a column into it.
type Type int

const (
	// Text is a string, such as an entity or an id.
	Text Type = iota
	// Time is a moment, which a file may spell in any usual way.
	Time
	// Boolean is true or false, which a table may spell as yes or no.
	Boolean
	// List is an array of strings. A table's text is one item, unless it is JSON.
	List
	// Codes is an array of strings that have no spaces or punctuation, so a table's text is split at those.
	Codes
	// Attributes is a group of any values. The kind's parser moves each unknown field there.
	Attributes
	// Numbers is a group of numbers. Import puts each column there that fills no field.
	Numbers
)

// IsGroup reports whether the field is an object whose members have names of the user's own.
func (f Field) IsGroup() bool { return f.Type == Attributes || f.Type == Numbers }

// Fields are those of one kind of record.
type Fields []Field

// Names returns the name of each field.
func (fields Fields) Names() []string {
	names := make([]string, len(fields))
	for i, f := range fields {
		names[i] = f.Name
	}
	return names
}

// Named returns the field that has a name, if there is one.
func (fields Fields) Named(name string) (Field, bool) {
	for _, f := range fields {
		if f.Name == name {
			return f, true
		}
	}
	return Field{}, false
}

// OfType returns the first field of a type, if there is one.
func (fields Fields) OfType(t Type) (Field, bool) {
	for _, f := range fields {
		if f.Type == t {
			return f, true
		}
	}
	return Field{}, false
}
