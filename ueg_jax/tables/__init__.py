"""The reader of users' tables in any format. It knows no physics: a `Vocabulary` says what the titles mean."""
